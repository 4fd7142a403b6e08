package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// hostAdd is one "host add".
type hostAdd struct {
	*ringChange
	host            shardmap.Host
	role            roleFlag
	dir, durability string
}

func hostAddCommand() *cobra.Command {
	a := new(hostAdd)
	cmd := &cobra.Command{
		Use:   "add [ID=]HOST:PORT[,control=HOST:PORT]",
		Short: "Add a host",
		Long: `Add a host, which then takes its share of the shards.

The command writes the newcomer's folder and then waits, showing progress, while
you move that folder to its machine and start "eyewall serve" there. It is safe to
interrupt. Run it again to go on watching.`,
		Example: "  eyewall host add 10.0.0.4:7400 --zone rack-b",
		Args:    cobra.ExactArgs(1),
	}
	cmd.Flags().StringVar(&a.host.Zone, "zone", "", "the `name` that it shares with the hosts that may fail with it")
	cmd.Flags().Var(&a.role, "role", "voter, witness or reader")
	cmd.Flags().StringVar(&a.dir, "dir", "", "the `folder` to write for it (default: its id, beside cluster.toml)")
	cmd.Flags().StringVar(&a.durability, "durability", "", "its `mode` (default: memory if the leader's is, else auto)")
	return withRingChange(cmd, func(ctx context.Context, c *ringChange, args []string) error {
		a.ringChange = c
		if err := a.parse(args[0]); err != nil {
			return withExit(exitUsage, err)
		}
		if err := a.begin(ctx); err != nil || c.noWait {
			return err
		}
		return a.finish(ctx)
	})
}

func (a *hostAdd) parse(member string) (err error) {
	if a.host.Member, err = config.ParseMember(member); err == nil && a.durability != "" {
		_, err = config.ParseDurability(a.durability)
	}
	a.host.Role = a.role.MemberRole
	return cmp.Or(err, steward.CheckZone(a.host.Zone))
}

// begin writes the folder and puts the host in the map, unless an earlier run did.
func (a *hostAdd) begin(ctx context.Context) error {
	v, err := a.op.ring(ctx)
	if err != nil {
		return err
	}
	for _, h := range v.Map.Hosts {
		if samePlace(h.Member, a.host.Member) && !h.Leaving && (a.host.ID == 0 || a.host.ID == h.ID) {
			return a.resume(v, h)
		}
	}
	if err := a.check(v.Map); err != nil {
		return withExit(exitUsage, err)
	}
	made, err := a.writeFolder(ctx)
	if err != nil {
		return err
	}
	if err := a.submit(ctx, steward.Command{Verb: steward.AddHost, Host: a.host}); err != nil {
		if made && exitCode(err) == exitUsage { // refused, so the folder can never be of use
			err = errors.Join(err, os.RemoveAll(a.dir))
		}
		return err
	}
	fmt.Fprintf(a.out, "The cluster expects host %d. Move its folder to %s if that is another machine, and start it:\n  eyewall serve --dir %s\n",
		a.host.ID, address.Of(a.host.Member).Data.Host(), shellWord(a.dir))
	return nil
}

// resume tells a host that an earlier run added from a dead one whose address the operator wants to reuse.
func (a *hostAdd) resume(v *steward.View, h shardmap.Host) error {
	switch seen, _ := hostIn(v, h.ID); {
	case seen.State != steward.Expected && seen.State != steward.Up:
		return usagef("host %d has that address, and is %s: choose another port, or remove that host first", h.ID, seen.State)
	case a.host.Zone != "" && a.host.Zone != h.Zone:
		return usagef("host %d has that address, and another zone: to change that, use \"eyewall host zone\"", h.ID)
	case a.host.Role != h.Role:
		return usagef("host %d has that address, and is a %s: to change that, use \"eyewall host role\"", h.ID, h.Role)
	}
	a.host = h
	fmt.Fprintf(a.log, "Host %d at %s has been added already.\n", h.ID, h.Address())
	return nil
}

func (a *hostAdd) check(m *shardmap.Map) error {
	if m.HighestHost == math.MaxUint16 {
		return errors.New("every host id has been used")
	}
	if a.host.ID = cmp.Or(a.host.ID, m.HighestHost+1); a.host.ID <= m.HighestHost {
		return fmt.Errorf("ids are never used twice: choose one above %d, or leave it out", m.HighestHost)
	}
	entries := []address.Entry{address.Of(a.host.Member)}
	for _, h := range m.Hosts {
		entries = append(entries, address.Of(h.Member))
	}
	return cmp.Or(address.CheckPorts(entries[1:], entries[0], a.op.cluster.Logs), config.CheckAddresses(entries, a.op.cluster.Logs, nil))
}

// writeFolder reports whether it made the folder, or found that an earlier run had.
func (a *hostAdd) writeFolder(ctx context.Context) (made bool, err error) {
	var leader report
	if err := a.op.atLeader(ctx, func(_ context.Context, r report) error { leader = r; return nil }); err != nil {
		return false, err
	}
	a.dir = cmp.Or(a.dir, config.ReplicaDir(filepath.Dir(a.op.path), a.host.ID))
	err = a.admin.CreateHost(a.dir, a.host.Member, leader.Members, newcomerDurability(a.durability, leader))
	if !errors.Is(err, fs.ErrExist) {
		return err == nil, err
	}
	if r, err := config.LoadReplica(a.dir); err == nil && r.Cluster.ID == a.op.cluster.ID && r.HostOnly && r.Self() == a.host.In(a.host.Role) {
		return false, nil
	}
	return false, usagef("%s exists and is never overwritten: choose another --dir", a.dir)
}

func (a *hostAdd) finish(ctx context.Context) error {
	v, err := a.watch(ctx, func(v *steward.View) string {
		switch h, _ := hostIn(v, a.host.ID); h.State {
		case steward.Expected, steward.Silent, steward.Lost:
			return fmt.Sprintf("host %d: waiting for it to start", h.ID)
		case steward.Up:
			return untilResting(v)
		}
		return ""
	})
	if err != nil {
		return err
	}
	h, _ := hostIn(v, a.host.ID)
	if h.State != steward.Up {
		return fmt.Errorf("host %d has been removed meanwhile", a.host.ID)
	}
	fmt.Fprintf(a.out, "Host %d is up with %s; there are %s.\n", h.ID, counted(h.Replicas, "replica"), counted(len(v.Hosts), "host"))
	if a.host.Role == wire.Witness && v.Witnesses == 0 {
		fmt.Fprintln(a.out, `Shards have no witness so far: see "eyewall set witnesses".`)
	} else if len(v.Shards) == 1 && h.Replicas == 0 {
		fmt.Fprintln(a.out, `It stands by until a host is lost, or the one shard splits: by size, or by "eyewall shard split".`)
	}
	return nil
}
