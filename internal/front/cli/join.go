package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const joinHelp = `

The command writes the newcomer's folder and then waits, showing progress, while
you move that folder to its host and start "eyewall serve" there. The cluster
finishes the change by itself, or undoes it if the newcomer never appears, so it
is safe to interrupt. Run it again to go on watching.`

// join is one "member add" or "member replace".
type join struct {
	op       *operator
	admin    config.Admin
	out, log io.Writer

	newcomer wire.Member
	// role is nil unless it was given.
	role            *wire.MemberRole
	dir, durability string
	noWait          bool
}

func memberAddCommand() *cobra.Command {
	return joinCommand(&cobra.Command{
		Use:     "add [ID=]HOST:PORT[,control=HOST:PORT]",
		Short:   "Add a replica",
		Long:    "Add a replica. It copies a checkpoint, catches up as a learner, and then votes.\n\n" + rolesHelp + joinHelp,
		Example: "  eyewall member add 10.0.0.4:7400",
		Args:    cobra.ExactArgs(1),
	})
}

func memberReplaceCommand() *cobra.Command {
	return joinCommand(&cobra.Command{
		Use:     "replace OLD-ID [ID=]HOST:PORT[,control=HOST:PORT]",
		Short:   "Add a replica, and remove another once it votes",
		Long:    "Add a replica, and remove another, dead or alive, once the new one votes." + joinHelp,
		Example: "  eyewall member replace 2 10.0.0.4:7400",
		Args:    cobra.ExactArgs(2),
	})
}

func joinCommand(cmd *cobra.Command) *cobra.Command {
	j := new(join)
	cmd.Flags().StringVar(&j.dir, "dir", "", "the `folder` to write for the newcomer (default: its id, beside cluster.toml)")
	cmd.Flags().StringVar(&j.durability, "durability", "", "the newcomer's `mode` (default: memory if the leader's is, else auto)")
	var role roleFlag
	cmd.Flags().Var(&role, "role", "voter, witness or reader; a replacement has the old replica's by default")
	cmd.Flags().BoolVar(&j.noWait, "no-wait", false, "return once the folder is written and the cluster expects the newcomer")
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) (err error) {
		j.out, j.log = cmd.OutOrStdout(), cmd.ErrOrStderr()
		if cmd.Flags().Changed("role") {
			j.role = &role.MemberRole
		}
		if err := j.parse(args); err != nil {
			return withExit(exitUsage, err)
		}
		if j.op, j.admin, err = t.admin(); err != nil {
			return err
		}
		defer j.op.close()
		defer j.op.saveMembers(j.log)
		if err := j.begin(cmd.Context()); err != nil || j.noWait {
			return err
		}
		return j.watch(cmd.Context())
	})
}

func (j *join) parse(args []string) (err error) {
	if j.newcomer, err = config.ParseMember(args[len(args)-1]); err != nil {
		return err
	}
	j.newcomer.Learner = true
	if len(args) == 2 {
		if j.newcomer.Replaces, err = config.ParseID(args[0]); err != nil {
			return err
		}
	}
	if j.durability != "" {
		_, err = config.ParseDurability(j.durability)
	}
	return err
}

// begin writes the newcomer's folder and makes it a learner, unless an earlier run did.
func (j *join) begin(ctx context.Context) error {
	var leader report
	if err := j.op.atLeader(ctx, func(_ context.Context, r report) error { leader = r; return nil }); err != nil {
		return err
	}
	if v, err := j.op.ring(ctx); err == nil && v.Map.Version > 0 {
		return usagef("the cluster places its replicas itself: use \"eyewall host add\" and \"eyewall host remove\"")
	}
	members := leader.Members
	if old, replacing := members.Find(j.newcomer.Replaces); j.role != nil {
		j.newcomer.Role = *j.role
	} else if replacing {
		j.newcomer.Role = old.Role
	} else if m, ok := memberAt(members, j.newcomer); ok && j.newcomer.Replaces != 0 {
		j.newcomer.Role = m.Role // an earlier run has finished
	}
	if err := j.op.checkRole(ctx, j.newcomer.Role); err != nil {
		return err
	}
	if m, ok := memberAt(members, j.newcomer); ok && j.isEarlierRun(m) && !j.isDeadVoter(ctx, m) {
		j.newcomer.ID = m.ID
		fmt.Fprintf(j.log, "Replica %d at %s has been added already.\n", m.ID, m.Address())
		return nil
	}
	if err := j.checkChange(members); err != nil {
		return withExit(exitUsage, err)
	}
	made, err := j.writeFolder(leader)
	if err != nil {
		return err
	}
	err = j.op.change(ctx, replica.MembersRequest{Add: &j.newcomer})
	if err != nil {
		if made && exitCode(err) == exitUsage { // refused, so the folder can never be of use
			err = errors.Join(err, os.RemoveAll(j.dir))
		}
		return err
	}
	j.op.saveMembers(j.log)
	fmt.Fprintf(j.out, "The cluster expects replica %d. Move its folder to %s if that is another host, and start it:\n  eyewall serve --dir %s\n",
		j.newcomer.ID, address.Of(j.newcomer).Data.Host(), shellWord(j.dir))
	return nil
}

func (j *join) isEarlierRun(m wire.Member) bool {
	return (j.newcomer.ID == 0 || j.newcomer.ID == m.ID) && j.newcomer.Replaces == m.Replaces && j.newcomer.Role == m.Role && j.newcomer.ControlAddress() == m.ControlAddress()
}

// isDeadVoter tells a member whose address the operator wants to reuse from one whose join has finished.
func (j *join) isDeadVoter(ctx context.Context, m wire.Member) bool {
	if m.Learner || m.Replaces != 0 {
		return false
	}
	ctx, cancel := j.op.context(ctx)
	defer cancel()
	if known, ok := j.op.members.Find(m.ID); ok {
		m = known
	}
	_, err := replica.FetchStatus(ctx, j.op.control, m)
	return err != nil
}

func (j *join) checkChange(members wire.Members) error {
	if members.Highest == math.MaxUint16 {
		return errors.New("every replica id has been used")
	}
	if j.newcomer.ID == 0 {
		j.newcomer.ID = members.Highest + 1
	}
	if j.newcomer.ID <= members.Highest {
		return fmt.Errorf("ids are never used twice: choose one above %d, or leave it out", members.Highest)
	}
	if m, ok := memberAt(members, j.newcomer); ok {
		return fmt.Errorf("replica %d has the address %s: choose another port, or remove that replica first and then add", m.ID, m.Address())
	}
	if old, _ := members.Find(j.newcomer.Replaces); old.Role == wire.Reader {
		return fmt.Errorf("replica %d is a reader: add another, and remove that one", old.ID)
	}
	if err := members.With(j.newcomer).CheckRoles(); err != nil {
		return err
	}
	if err := config.CheckNewMember(members.List, j.newcomer, j.op.cluster.Logs); err != nil {
		return err
	}
	return config.CheckAddresses(address.OfAll(members.With(j.newcomer).List), j.op.cluster.Logs, nil)
}

// writeFolder reports whether it made the folder, or found that an earlier run had.
func (j *join) writeFolder(leader report) (made bool, err error) {
	if j.dir == "" {
		j.dir = config.ReplicaDir(filepath.Dir(j.op.path), j.newcomer.ID)
	}
	durability := newcomerDurability(j.durability, leader)
	err = j.admin.CreateJoiner(j.dir, j.newcomer.ID, leader.Members.With(j.newcomer), durability, replica.FormatAt(min(leader.Level, wire.MaxLevel)))
	if !errors.Is(err, fs.ErrExist) {
		return err == nil, err
	}
	if r, err := config.LoadReplica(j.dir); err == nil && r.Cluster.ID == j.op.cluster.ID && r.Joined && r.Self() == j.newcomer {
		return false, nil
	}
	return false, usagef("%s exists and is never overwritten: choose another --dir", j.dir)
}

func newcomerDurability(given string, leader report) config.Durability {
	switch {
	case given != "":
		return config.Durability(given)
	case leader.Durability == string(config.Memory):
		return config.Memory
	}
	return config.Auto
}

// watch follows the change to its end. Only an outage counts against the timeout.
func (j *join) watch(ctx context.Context) error {
	id, old, shown := j.newcomer.ID, j.newcomer.Replaces, ""
	var shownAt time.Time
	for {
		var s survey
		var leader report
		err := j.op.retry(ctx, func(ctx context.Context) (err error) {
			s = j.op.survey(ctx)
			leader, err = s.leader()
			return err
		})
		if err != nil {
			return fmt.Errorf("%w\nThe cluster goes on with the change by itself: see \"eyewall member list\"", err)
		}
		members := j.op.members
		_, expected := members.Find(id)
		switch {
		case !expected:
			return fmt.Errorf("replica %d was dropped before it caught up, and its id is used up: delete its folder and run this again", id)
		case j.newcomer.Role == wire.Reader && slices.ContainsFunc(s, func(r report) bool { return r.ID == id && r.reads(leader) }):
			fmt.Fprintf(j.out, "Replica %d is a reader.\n", id)
			return nil
		case members.Votes(id) && old == 0:
			fmt.Fprintf(j.out, "Replica %d votes; there are %d voters.\n", id, members.Voters())
			return nil
		case members.Votes(id) && !members.Votes(old):
			fmt.Fprintf(j.out, "Replica %d has replaced replica %d. Stop replica %d if it still runs, and delete its folder.\n", id, old, old)
			return nil
		}
		if now := j.progress(s, leader); now != shown && time.Since(shownAt) > time.Second {
			fmt.Fprintf(j.log, "replica %d: %s\n", id, now)
			shown, shownAt = now, time.Now()
		}
		wait.For(ctx, 4*retryPause) // retry notices an interrupt
	}
}

// reads reports whether a reader has its copy, and follows the leader.
func (r report) reads(leader report) bool {
	return r.plays(wire.Reader) && !slices.ContainsFunc(r.Logs, func(log status.Log) bool { return log.Applied == 0 || log.Leader != leader.ID })
}

func (j *join) progress(s survey, leader report) (text string) {
	for _, r := range s {
		switch {
		case r.ID != j.newcomer.ID:
		case !r.member.Learner:
			text = fmt.Sprintf("votes; removing replica %d", j.newcomer.Replaces)
		case r.err != nil:
			text = "waiting for it to start"
		case len(r.Logs) == 0 || r.Problem != "":
			text = fmt.Sprintf("%s, %s fetched. %s", r.Role, roughSize(int64(r.Repairs.BytesFetched)), r.Problem)
		default:
			text = fmt.Sprintf("%s, %d entries behind", r.Role, r.lagBehind(leader))
		}
	}
	return text
}

func memberAt(members wire.Members, newcomer wire.Member) (wire.Member, bool) {
	for _, m := range members.List {
		if m.Address() == newcomer.Address() {
			return m, true
		}
	}
	return wire.Member{}, false
}
