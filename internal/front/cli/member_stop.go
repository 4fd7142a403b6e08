package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/server/margin"
)

func memberOKToStopCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ok-to-stop ID",
		Short: "Succeed only if the cluster would keep serving without a replica",
		Long: `Succeed only if the cluster would keep serving without a replica: a quorum of
the other voters is up, has caught up, and is heard by each other on every port.
It waits for that until --timeout, and then says why not and exits with 1.
It reserves nothing, so stop one replica at a time.`,
		Args: cobra.ExactArgs(1),
	}
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		id, err := config.ParseID(args[0])
		if err != nil {
			return withExit(exitUsage, err)
		}
		op := t.operator()
		defer op.close()
		s, err := op.awaitSpare(cmd.Context(), id)
		if err != nil {
			return err
		}
		for _, r := range s {
			if r.ID != id && r.err == nil && len(r.Logs) > 0 && r.Network == nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "warning: replica %d's release does not report whom it hears, besides the leader\n", r.ID)
			}
		}
		fmt.Fprintf(cmd.OutOrStdout(), "The cluster would keep serving without replica %d.\n", id)
		return nil
	})
}

// awaitSpare returns the first survey which shows that the cluster can do without a replica.
func (o *operator) awaitSpare(ctx context.Context, id uint16) (s survey, err error) {
	question, asked, answered := margin.Stop{ID: id}, time.Now(), false
	err = o.retry(ctx, func(ctx context.Context) error {
		waited := time.Since(asked)
		s = o.survey(ctx)
		if err := s.allDown(); err != nil {
			return err
		}
		if _, ok := o.members.Find(id); !ok {
			return usagef("there is no replica %d", id)
		}
		answered = true
		return withExit(exitUnavailable, question.Check(s.cluster(), waited))
	})
	if answered && exitCode(err) == exitUnavailable {
		// Not wrapped: the answer is no, whatever code its reasons carry.
		err = withExit(exitNo, fmt.Errorf("replica %d must not stop now; %s", id, err.Error()))
	}
	return s, err
}
