package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

func upgradeCommand() *cobra.Command {
	return withTarget(&cobra.Command{
		Use:   "upgrade",
		Short: "Raise the cluster's level, once every replica runs this release",
		Long: `Raise the cluster to this release's level, which turns on its new operations and
formats. Every member must be up and run this release. Until then any replica can
go back to the earlier release. Afterwards none can, so take a backup first.`,
		Args: cobra.NoArgs,
	}, func(cmd *cobra.Command, t *target, _ []string) error {
		op, _, err := t.admin()
		if err != nil {
			return err
		}
		defer op.close()
		return op.upgrade(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
	})
}

func (o *operator) upgrade(ctx context.Context, out, log io.Writer) error {
	level, asked := wire.MaxLevel, false
	err := o.retry(ctx, func(ctx context.Context) error {
		s := o.survey(ctx)
		leader, err := s.leader()
		if err != nil || s.level() >= level {
			level = max(level, s.level())
			return err
		}
		if err := s.supports(level); err != nil {
			return err
		}
		asked = true
		_, err = control.Post[control.None](ctx, o.control, leader.member, "/v1/upgrade", replica.UpgradeRequest{Level: level})
		return err
	})
	switch {
	case err != nil && asked:
		return fmt.Errorf("%w\nThe level may yet rise: see \"eyewall status\", or run this again", err)
	case err != nil:
		return err
	case !asked:
		_, err = fmt.Fprintf(out, "The cluster is already at level %d.\n", level)
		return err
	}
	if err := o.awaitLevel(ctx, level); err != nil {
		fmt.Fprintf(log, "warning: %v\n", err)
	}
	_, err = fmt.Fprintf(out, "The cluster is at level %d. Earlier releases can no longer serve it.\n", level)
	return err
}

// awaitLevel waits until the members that answer have raised their folders.
func (o *operator) awaitLevel(ctx context.Context, level wire.Level) error {
	return o.retry(ctx, func(ctx context.Context) error {
		for _, r := range o.survey(ctx) {
			if r.err == nil && r.Level < level {
				return control.Errorf(control.Unavailable, "replica %d has yet to reach level %d", r.ID, level)
			}
		}
		return nil
	})
}

// level returns the cluster's level. It only rises, so the highest report is the newest.
func (s survey) level() (level wire.Level) {
	for _, r := range s {
		level = max(level, r.Level)
	}
	return level
}

// supports says which members keep the cluster from a level. The leader checks again.
func (s survey) supports(level wire.Level) error {
	var old []error
	for _, r := range s {
		if r.err == nil && r.MaxLevel < level {
			old = append(old, fmt.Errorf("replica %d supports only level %d", r.ID, r.MaxLevel))
		}
	}
	if len(old) > 0 {
		return usagef("nothing was changed: level %d needs this release on every replica\n%w", level, errors.Join(old...))
	}
	if err := s.down(); err != nil {
		return withExit(exitUnavailable, fmt.Errorf("every member must be up, to show that it supports level %d; start or remove those that are not\n%w", level, err))
	}
	return nil
}
