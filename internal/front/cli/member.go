package cli

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

func memberCommand() *cobra.Command {
	return parent("member", "List, add, remove, replace and move replicas while serving",
		memberListCommand(), memberAddCommand(), memberRemoveCommand(), memberReplaceCommand(), memberRoleCommand(), memberMoveCommand(), memberOKToStopCommand())
}

func memberListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the members, and bring cluster.toml up to date", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return withOperator(cmd, func(cmd *cobra.Command, op *operator) error {
		s := op.survey(cmd.Context())
		if err := s.allDown(); err != nil {
			return err
		}
		if op.saveMembers(cmd.ErrOrStderr()); op.mapHolder != nil {
			fmt.Fprintln(cmd.ErrOrStderr(), `These are the members of shard 0 alone: see "eyewall host list" and "eyewall shard list".`)
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), listingOf(op.members))
		}
		table := newTable(cmd.OutOrStdout())
		fmt.Fprintln(table, "ID\tADDRESS\tCONTROL\tVOTES\tROLE")
		for _, r := range s {
			role := string(r.Role)
			if r.err != nil {
				role = "down"
			}
			if r.member.Role != wire.Voter && role != r.member.Role.String() {
				role += ", as a " + r.member.Role.String()
			}
			if _, ok := op.members.Find(r.member.Replaces); ok {
				role += fmt.Sprintf(", replacing %d", r.member.Replaces)
			}
			fmt.Fprintf(table, "%d\t%s\t%s\t%t\t%s\n", r.ID, r.member.Address(), r.member.ControlAddress(), !r.member.Learner, role)
		}
		return table.Flush()
	})
}

// saveMembers records a newer membership, or a move, in cluster.toml. The cluster works
// without that while one listed member remains, so a failure is only a warning.
func (o *operator) saveMembers(log io.Writer) {
	if o.members.Version <= o.cluster.Members.Version && slices.EqualFunc(o.members.List, o.cluster.Members.List, samePlace) || !o.loadable() {
		return
	}
	o.cluster.Members = o.members
	if err := config.SaveCluster(o.path, o.cluster); err != nil {
		fmt.Fprintf(log, "warning: %s is out of date, and could not be written: %v\n", o.path, err)
	}
}

func memberRemoveCommand() *cobra.Command {
	return withReplicaID(&cobra.Command{
		Use:   "remove ID",
		Short: "Remove a replica",
		Long:  "Remove a replica. This is refused unless a quorum of those that remain is up and in step.",
	}, func(cmd *cobra.Command, op *operator, id uint16) error {
		defer op.saveMembers(cmd.ErrOrStderr())
		err := op.change(cmd.Context(), replica.MembersRequest{Remove: id})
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
		o.adopt(members)
		// Followers are out of step for a moment now and then, as after the handover that a removal may need.
		if control.CodeOf(err) == control.Refused && needsFitFollowers(leader.Members, request) {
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

// needsFitFollowers reports whether a change is refused while a follower is out of step.
func needsFitFollowers(members wire.Members, request replica.MembersRequest) bool {
	switch {
	case request.Recast != nil:
		m, listed := members.Find(request.Recast.ID)
		return listed && members.With(m.In(request.Recast.Role)).CheckRoles() == nil
	case request.Add != nil:
		return request.Add.Role == wire.Witness
	}
	return members.Votes(request.Remove)
}
