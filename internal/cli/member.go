package cli

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/control"
	"github.com/eyewall-io/eyewall/internal/replica"
	"github.com/eyewall-io/eyewall/internal/status"
	"github.com/eyewall-io/eyewall/internal/wire"
)

func memberCommand() *cobra.Command {
	return parent("member", "List, add, remove and replace replicas while serving",
		memberListCommand(), memberAddCommand(), memberRemoveCommand(), memberReplaceCommand())
}

func memberListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the members, and bring cluster.toml up to date", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return withTarget(cmd, func(cmd *cobra.Command, t *target, _ []string) error {
		op := t.operator()
		defer op.close()
		s := op.survey(cmd.Context())
		if err := s.silence(); err != nil {
			return err
		}
		op.saveMembers(cmd.ErrOrStderr())
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), op.members)
		}
		table := newTable(cmd.OutOrStdout())
		fmt.Fprintln(table, "ID\tADDRESS\tCONTROL\tVOTES\tROLE")
		for _, r := range s {
			role := string(r.Role)
			if r.err != nil {
				role = "down"
			}
			if _, ok := op.members.Find(r.member.Replaces); ok {
				role += fmt.Sprintf(", replacing %d", r.member.Replaces)
			}
			fmt.Fprintf(table, "%d\t%s\t%s\t%t\t%s\n", r.ID, r.member.Addr, r.member.Control, !r.member.Learner, role)
		}
		return table.Flush()
	})
}

// saveMembers records a newer membership in cluster.toml. The cluster works
// without that while one listed member remains, so a failure is only a warning.
func (o *operator) saveMembers(log io.Writer) {
	if o.members.Version <= o.cluster.Members.Version {
		return
	}
	o.cluster.Members = o.members
	if err := config.SaveCluster(o.path, o.cluster); err != nil {
		fmt.Fprintf(log, "warning: %s is out of date, and could not be written: %v\n", o.path, err)
	}
}

func parseID(s string) (uint16, error) {
	id, err := config.ParseID(s)
	return id, withExit(exitUsage, err)
}

func memberRemoveCommand() *cobra.Command {
	return withTarget(&cobra.Command{
		Use:   "remove ID",
		Short: "Remove a replica",
		Long:  "Remove a replica. This is refused unless a quorum of those that remain is up and in step.",
		Args:  cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		id, err := parseID(args[0])
		if err != nil {
			return err
		}
		op, _, err := t.admin()
		if err != nil {
			return err
		}
		defer op.close()
		defer op.saveMembers(cmd.ErrOrStderr())
		err = op.change(cmd.Context(), replica.MembersRequest{Remove: id})
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "Replica %d is removed, leaving %s. Stop it if it still runs, and delete its folder.\n", id, counted(op.members.Voters(), "voter"))
		}
		return err
	})
}

// change asks for a change of membership until it commits. Asking twice is harmless.
func (o *operator) change(ctx context.Context, request replica.MembersRequest) error {
	asked := false
	var refusedAt time.Time
	err := o.atLeader(ctx, func(ctx context.Context, leader report) error {
		asked = true
		members, err := control.Post[wire.Members](ctx, o.control, leader.member, "/v1/members", request)
		if members.Version > o.members.Version {
			o.members = members
		}
		// Followers are out of step for a moment now and then, as after the handover that a removal may need.
		if control.CodeOf(err) == control.Refused && leader.Members.Votes(request.Remove) {
			if refusedAt.IsZero() {
				refusedAt = time.Now()
			}
			if time.Since(refusedAt) < o.timeout/4 {
				return withExit(exitUnavailable, err)
			}
		}
		return err
	})
	if err != nil && asked && exitCode(err) != exitUsage {
		return fmt.Errorf("%w\nThe change may yet take effect: see \"eyewall member list\", or run this again", err)
	}
	return err
}

func leaderCommand() *cobra.Command {
	return parent("leader", "Move leadership", withTarget(&cobra.Command{
		Use:   "transfer ID",
		Short: "Make a replica the leader of all logs",
		Args:  cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		id, err := parseID(args[0])
		if err != nil {
			return err
		}
		op, _, err := t.admin()
		if err != nil {
			return err
		}
		defer op.close()
		if err := op.transfer(cmd.Context(), id); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Replica %d leads.\n", id)
		return nil
	}))
}

func (o *operator) transfer(ctx context.Context, id uint16) error {
	return o.atLeader(ctx, func(ctx context.Context, leader report) error {
		heir, _ := leader.Members.Find(id)
		switch {
		case leader.ID == id:
			return nil
		case !leader.Members.Votes(id):
			return usagef("replica %d is not a voting member", id)
		}
		// A leader takes no writes while it waits for its heir, so do not offer it an unfit one.
		switch s, err := replica.FetchStatus(ctx, o.control, heir); {
		case err != nil:
			return err
		case s.Role != status.Follower:
			return control.Errorf(control.Unavailable, "replica %d is %s, and cannot take over yet", id, s.Role)
		}
		if _, err := control.Post[control.None](ctx, o.control, leader.member, "/v1/transfer", replica.TransferRequest{To: id}); err != nil {
			return err
		}
		return control.Errorf(control.Unavailable, "replica %d still leads", leader.ID)
	})
}

func memberAt(members wire.Members, addr netip.AddrPort) (wire.Member, bool) {
	for _, m := range members.List {
		if m.Addr == addr {
			return m, true
		}
	}
	return wire.Member{}, false
}
