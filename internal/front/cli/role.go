package cli

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const rolesHelp = `A voter votes and keeps a store. A witness votes and logs, and keeps no store. A
reader keeps a store, and has no vote. Most voters must keep a store.`

// roleFlag is the value of --role.
type roleFlag struct{ wire.MemberRole }

func (*roleFlag) Type() string            { return "ROLE" }
func (f *roleFlag) Set(name string) error { return f.UnmarshalText([]byte(name)) }

func parseRecast(args []string) (c wire.Recast, err error) {
	if c.ID, err = config.ParseID(args[0]); err == nil {
		err = c.Role.UnmarshalText([]byte(args[1]))
	}
	return c, withExit(exitUsage, err)
}

func memberRoleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "role ID voter|witness|reader",
		Short: "Change a replica's role",
		Long: "Change a replica's role while serving.\n\n" + rolesHelp + `

A new witness deletes its store once the other voters hold all that it needs
them to. A former witness copies one. It is safe to interrupt.`,
		Args: cobra.ExactArgs(2),
	}
	noWait := cmd.Flags().Bool("no-wait", false, "return once the cluster has taken the command")
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		c, err := parseRecast(args)
		if err != nil {
			return err
		}
		op, _, err := t.admin()
		if err != nil {
			return err
		}
		defer op.close()
		defer op.saveMembers(cmd.ErrOrStderr())
		if err := op.checkRole(cmd.Context(), c.Role); err != nil {
			return err
		}
		if err := op.change(cmd.Context(), replica.MembersRequest{Recast: &c}); err != nil || *noWait {
			return err
		}
		if err := op.awaitRole(cmd.Context(), c); err != nil {
			return fmt.Errorf("%w\nReplica %d takes its role by itself: see \"eyewall member list\"", err, c.ID)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Replica %d is a %s; there are %s.\n", c.ID, c.Role, counted(op.members.Voters(), "voter"))
		return nil
	})
}

// checkRole refuses a role that the cluster is too old for. A leader of the first release would add a voter instead.
func (o *operator) checkRole(ctx context.Context, role wire.MemberRole) error {
	return o.atLeader(ctx, func(_ context.Context, leader report) error {
		if role == wire.Voter {
			return nil
		}
		return withExit(exitUsage, leader.Level.Require(wire.Level2, "a "+role.String()))
	})
}

// plays reports whether a replica has taken up a role.
func (r report) plays(role wire.MemberRole) bool {
	want := [...]status.Role{wire.Voter: status.Follower, wire.Witness: status.Witness, wire.Reader: status.Reader}[role]
	return r.err == nil && r.Leader != 0 && (r.Role == want || role == wire.Voter && r.Serving)
}

// awaitRole waits for a copy, however long. Only an outage of the replica counts against the timeout.
func (o *operator) awaitRole(ctx context.Context, c wire.Recast) error {
	for began := time.Now(); ; wait.For(ctx, min(retryPause+time.Since(began)/20, time.Second)) {
		done := false
		err := o.retry(ctx, func(ctx context.Context) error {
			s := o.survey(ctx)
			i := slices.IndexFunc(s, func(r report) bool { return r.ID == c.ID })
			if i < 0 || s[i].member.Role != c.Role {
				return fmt.Errorf("replica %d has been removed, or given another role, meanwhile", c.ID)
			}
			done = s[i].plays(c.Role) && s[i].Members.Version == o.members.Version
			return s[i].err
		})
		if err != nil || done {
			return err
		}
	}
}

func hostRoleCommand() *cobra.Command {
	return withRingChange(&cobra.Command{
		Use:   "role ID voter|witness|reader",
		Short: "Change a host's role",
		Long: "Change a host's role while serving. Its replicas take that role, or move away.\n\n" + rolesHelp + `
"eyewall set witnesses" says how many witnesses each shard has. A reader holds every shard.`,
		Args: cobra.ExactArgs(2),
	}, func(ctx context.Context, c *ringChange, args []string) error {
		recast, err := parseRecast(args)
		if err != nil {
			return err
		}
		h := hostWithID(recast.ID)
		h.Role = recast.Role
		if err := c.submit(ctx, steward.Command{Verb: steward.SetRole, Host: h}); err != nil || c.noWait {
			return err
		}
		if _, err = c.watch(ctx, untilResting); err == nil {
			fmt.Fprintf(c.out, "Host %d is a %s.\n", h.ID, h.Role)
		}
		return err
	})
}
