package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/ring"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// ring returns the steward's view. A cluster that has no map is shown as its first would be, at version 0.
func (o *operator) ring(ctx context.Context) (v *steward.View, err error) {
	err = o.atLeader(ctx, func(ctx context.Context, leader report) (err error) {
		if leader.Level >= wire.Level2 {
			if v, err = control.Get[*steward.View](ctx, o.control, leader.member, ring.Route); err != nil || v != nil && v.Map != nil {
				return err
			}
		}
		v = unsharded(leader, o.survey(ctx))
		return nil
	})
	return v, err
}

func unsharded(leader report, s survey) *steward.View {
	v := &steward.View{Map: shardmap.First(leader.Members), Replicas: leader.Members.Voters(), Resting: !leader.Members.Changing()}
	shard := steward.ShardView{Leader: leader.ID}
	for _, m := range leader.Members.List {
		h := steward.HostView{ID: m.ID, State: steward.Silent, Replicas: 1}
		for _, r := range s {
			if r.ID == m.ID && r.err == nil {
				h.State = steward.Up
			}
		}
		if m.ID == leader.ID {
			h.Leaders = 1
		}
		if v.Hosts = append(v.Hosts, h); m.Joining() {
			shard.Move = &steward.MoveView{From: m.Replaces, To: m.ID}
		} else if !m.Learner {
			shard.Voters = append(shard.Voters, m.ID)
		}
	}
	v.Shards = []steward.ShardView{shard}
	return v
}

// ringChange is a command that changes the map, and then watches the cluster follow it.
type ringChange struct {
	op       *operator
	admin    config.Admin
	out, log io.Writer
	noWait   bool
	// version is that of a map which has the change.
	version uint64
}

// withRingChange is withTarget for such a command. It adds the flag --no-wait.
func withRingChange(cmd *cobra.Command, run func(ctx context.Context, c *ringChange, args []string) error) *cobra.Command {
	c := new(ringChange)
	cmd.Flags().BoolVar(&c.noWait, "no-wait", false, "return once the cluster has taken the command")
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) (err error) {
		c.out, c.log = cmd.OutOrStdout(), cmd.ErrOrStderr()
		if c.op, c.admin, err = t.admin(); err != nil {
			return err
		}
		defer c.op.close()
		defer c.op.saveMembers(c.log)
		return run(cmd.Context(), c, args)
	})
}

// submit asks until the command is in the map. Asking twice is harmless.
func (c *ringChange) submit(ctx context.Context, command steward.Command) error {
	asked := false
	err := c.op.atLeader(ctx, func(ctx context.Context, leader report) error {
		if err := leader.Level.Require(wire.Level2, "sharding"); err != nil {
			return withExit(exitUsage, err)
		}
		command.Repeated, asked = asked, true
		outcome, err := control.Post[steward.Outcome](ctx, c.op.control, leader.member, ring.Route, command)
		c.version = outcome.Version
		return err
	})
	if err != nil && asked && exitCode(err) != exitUsage {
		return fmt.Errorf("%w\nThe change may yet take effect: see \"eyewall shard list\" and \"eyewall host list\", or run this again", err)
	}
	if err == nil && c.noWait {
		// Lists come from the steward's last round, and the next command should find this one there.
		ctx, cancel := context.WithTimeout(ctx, listedWithin)
		defer cancel()
		_, _ = c.watch(ctx, func(*steward.View) string { return "" }) // the command is taken, whatever this finds
	}
	return err
}

// listedWithin outlasts a steward's round in which some hosts do not answer.
const listedWithin = 10 * time.Second

// watch shows progress until waitingFor returns "". Only an outage counts against the timeout.
func (c *ringChange) watch(ctx context.Context, waitingFor func(*steward.View) string) (*steward.View, error) {
	shown, began := "", time.Now()
	for shownAt := began; ; {
		v, err := c.op.ring(ctx)
		if err != nil {
			return nil, fmt.Errorf("%w\nThe cluster goes on with the change by itself: see \"eyewall shard list\"", err)
		}
		if v.Map.Version >= c.version {
			now := waitingFor(v)
			if now == "" {
				return v, nil
			}
			if now != shown && time.Since(shownAt) > time.Second {
				fmt.Fprintln(c.log, now)
				shown, shownAt = now, time.Now()
			}
		}
		wait.For(ctx, min(retryPause+time.Since(began)/20, time.Second)) // ring notices an interrupt
	}
}

// untilResting describes the work that is left, or returns "" if there is none.
func untilResting(v *steward.View) string {
	if v.Resting {
		return ""
	}
	return workLeft(v)
}

func workLeft(v *steward.View) string {
	const most = 4
	var doing []string
	for i, s := range v.Shards {
		if text := activity(&v.Map.Shards[i], s); text != "" {
			doing = append(doing, fmt.Sprintf("shard %d: %s", s.ID, text))
		}
	}
	if len(doing) > most {
		doing = append(doing[:most], fmt.Sprintf("and %d more", len(doing)-most))
	}
	if v.Planned > 0 {
		doing = append(doing, counted(v.Planned, "move")+" yet to begin")
	}
	return cmp.Or(strings.Join(doing, "; "), "finishing")
}

// activity says what a shard is doing, and what is wrong with it.
func activity(s *shardmap.Shard, v steward.ShardView) string {
	var parts []string
	switch s.Job.Kind {
	case shardmap.Splitting:
		parts = append(parts, fmt.Sprintf("splitting at %q", s.Job.Key))
	case shardmap.Forming:
		parts = append(parts, fmt.Sprintf("splitting from shard %d", s.Job.With))
	case shardmap.Draining:
		parts = append(parts, fmt.Sprintf("merging into shard %d, now at %q", s.Job.With, s.From))
	}
	if m := v.Move; m != nil {
		text := fmt.Sprintf("copying to host %d", m.To)
		if m.From != 0 {
			text = fmt.Sprintf("moving from host %d to %d", m.From, m.To)
		}
		if m.Copied > 0 {
			text += ", " + roughSize(m.Copied)
			if m.ToCopy > 0 {
				text += " of " + roughSize(m.ToCopy)
			}
		}
		parts = append(parts, text)
	}
	if v.Problem != "" {
		parts = append(parts, v.Problem)
	}
	return strings.Join(parts, ", ")
}
