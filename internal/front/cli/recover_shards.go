package cli

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/server/census"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/server/salvage"
)

// newestKeptMap returns the newest map in some hosts' folders, or nil if none has one that can be read.
func newestKeptMap(dirs []string) (newest *shardmap.Map) {
	for _, dir := range dirs {
		if m, _ := replica.KeptMap(dir); m != nil && (newest == nil || m.Version > newest.Version) {
			newest = m
		}
	}
	return newest
}

func hostsOf(m *shardmap.Map) (hosts wire.Members) {
	for i := 0; m != nil && i < len(m.Hosts); i++ {
		hosts.List = append(hosts.List, m.Hosts[i].Member)
	}
	return hosts
}

func checkSurvivors(dirs []string, cluster uint64, sharded bool) error {
	named := map[uint16]string{}
	for _, dir := range dirs {
		switch file, err := loadReplica(dir); {
		case err != nil:
			return err
		case file.Cluster.ID != cluster:
			return usagef("%s and %s belong to different clusters", dirs[0], dir)
		case named[file.ID] != "":
			return usagef("%s and %s are both host %d", named[file.ID], dir, file.ID)
		default:
			named[file.ID] = dir
		}
	}
	if len(dirs) > 1 && !sharded {
		return usagef("the cluster has no shards, so it is recovered from one replica: name only one folder")
	}
	return nil
}

// checkHostsStopped refuses while any host runs. It may serve shards that are whole, and the new
// cluster would lack them, or their latest writes.
func (o *operator) checkHostsStopped(ctx context.Context, m *shardmap.Map) error {
	asked := map[uint16]census.Host{}
	o.askHosts(ctx, hostsOf(m).List, asked)
	var running []uint16
	for _, h := range m.Hosts {
		if asked[h.ID].Report != nil {
			running, o.mapHolder = append(running, h.ID), &h.Member
		}
	}
	if len(running) == 0 {
		return nil
	}
	if _, c, _ := o.census(ctx); c != nil && len(c.Leaderless()) == 0 {
		return usagef("the cluster is still serving every shard: use \"eyewall host add\" and \"eyewall host remove\", which lose nothing")
	}
	return usagef("the old cluster still runs on %s: stop every host that is left, and name all their folders", nameAll("host", running))
}

func recoverShards(l *layout, survivors []string, scratch string, accepted bool) error {
	ctx, out := l.cmd.Context(), l.cmd.OutOrStdout()
	found, err := salvage.Examine(ctx, survivors, newestKeptMap(survivors), scratch)
	if err != nil {
		return folderError(err)
	}
	printShardsLoss(out, found)
	if !slices.ContainsFunc(found.Pieces, func(p salvage.Piece) bool { return p.From != nil }) {
		return usagef("those folders hold no data of any shard")
	}
	if err := acceptLoss(l.cmd, accepted); err != nil {
		return err
	}
	joined := filepath.Join(scratch, "joined")
	if err := found.Join(ctx, joined); err != nil {
		return folderError(err)
	}
	c, err := l.create(seeded(l.cmd, func(dir string) error { return backup.CopyStore(joined, dir) }, found.Boundaries...))
	if err != nil {
		return err
	}
	announceShards(out, found.Boundaries)
	l.announce(out, c)
	for _, gap := range gapsIn(found) {
		fmt.Fprintf(l.cmd.ErrOrStderr(), "warning: %s\n", gap)
	}
	return nil
}

// gapsIn names each shard that could not be brought back.
func gapsIn(found *salvage.Found) (gaps []string) {
	for _, p := range found.Pieces {
		keys := fmt.Sprintf("keys and streams from %s to %s", bound(p.Range.From, "the start"), bound(p.Range.To, "the end"))
		switch {
		case p.Lacks == "":
		case p.From != nil:
			gaps = append(gaps, fmt.Sprintf("%s is NOT RECOVERED: its %s are only as shard %d last had them", p.Lacks, keys, p.From.Shard.ID))
		case len(p.Range.From) == 0:
			gaps = append(gaps, fmt.Sprintf("%s is NOT RECOVERED: all %s are lost, and the cluster's settings", p.Lacks, keys))
		default:
			gaps = append(gaps, fmt.Sprintf("%s is NOT RECOVERED: all %s are lost", p.Lacks, keys))
		}
	}
	return gaps
}

func printShardsLoss(w io.Writer, found *salvage.Found) {
	fmt.Fprint(w, "What the survivors hold, in entries:\n\n")
	table := newTable(w)
	fmt.Fprintln(table, "FROM\tTO\tSHARD\tHOST\tRECOVERED\tNOT KNOWN COMMITTED\tUNUSABLE")
	losses, uncertain := gapsIn(found), false
	for _, p := range found.Pieces {
		fmt.Fprintf(table, "%s\t%s\t", bound(p.Range.From, "start"), bound(p.Range.To, "end"))
		c := p.From
		if c == nil {
			fmt.Fprintln(table, "lost\t-\t-\t-\t-")
			continue
		}
		fmt.Fprintf(table, "%d\t%d\t%d\t%d\t%d\n", c.Shard.ID, c.Host, c.Entries, c.Uncertain, c.Unusable)
		uncertain = uncertain || c.Uncertain > 0
		for _, warning := range c.Warnings {
			losses = append(losses, fmt.Sprintf("shard %d on host %d: %s", c.Shard.ID, c.Host, warning))
		}
	}
	_ = table.Flush() // a failed write shows on the next
	fmt.Fprintln(w, "\nWhat may be lost:")
	for _, loss := range losses {
		fmt.Fprintf(w, "- %s.\n", loss)
	}
	for _, why := range found.Unusable {
		fmt.Fprintf(w, "- The replica of %s. It is left out.\n", why)
	}
	fmt.Fprintln(w, "- In each shard, any acknowledged write that had not reached the host above. A batch over several")
	fmt.Fprintln(w, "  shards may then be there only in part. If another host survives, name its folder too.")
	if found.Undecided > 0 {
		fmt.Fprintf(w, "- %s of such batches, which no survivor knows to have committed.\n", counted(found.Undecided, "prepared part"))
	}
	if uncertain {
		fmt.Fprintln(w, "Entries that are not known to have committed are kept, so writes that timed out may appear.")
	}
	fmt.Fprint(w, "The new cluster has a new identity and keys. Never start the old hosts again.\n\n")
}
