package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/census"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/locator"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// moveWait bounds each wait for members during a move, when some are expected to be unreachable.
const moveWait = 2 * time.Second

// move is one "member move".
type move struct {
	// to has the new address of each member that moves.
	to       []address.Entry
	out, log io.Writer
}

func memberMoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "move ID HOST:PORT[,control=HOST:PORT] [ID HOST:PORT]...",
		Short: "Change a replica's address, with no copy",
		Long: `Change a replica's address. It keeps its id, its keys and its data. No quorum is
needed, and the replica may be down: the command tells each replica that answers,
and they tell the rest. It also writes to the folders of stopped replicas that
lie beside cluster.toml, and brings that file up to date.

With --dir it changes only that stopped replica's folder, and needs no cluster.toml.
In a cluster with shards, ID is a host, and all its replicas move with it.`,
		Example: `  eyewall member move 2 10.0.1.2:7400
  eyewall member move 1 db1.example:7400 2 db2.example:7400 3 db3.example:7400`,
		Args: cobra.MinimumNArgs(2),
	}
	dir, m := cmd.Flags().String("dir", "", "a stopped replica's `folder`, to change in place of a cluster"), new(move)
	online := withTarget(cmd, func(cmd *cobra.Command, t *target, _ []string) error {
		op, _, err := t.admin()
		if err != nil {
			return err
		}
		defer op.close()
		return m.inCluster(cmd.Context(), op)
	}).RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		m.out, m.log = cmd.OutOrStdout(), cmd.ErrOrStderr()
		if err := m.parse(args); err != nil {
			return withExit(exitUsage, err)
		}
		if cmd.Flags().Changed("dir") {
			return m.inFolder(*dir)
		}
		return online(cmd, args)
	}
	return cmd
}

func (m *move) parse(args []string) error {
	if len(args)%2 != 0 {
		return errors.New("give an id and an address for each replica that moves")
	}
	for pair := range slices.Chunk(args, 2) {
		id, err := config.ParseID(pair[0])
		if err != nil {
			return err
		}
		member, err := config.ParseMember(pair[1])
		switch {
		case err != nil:
			return err
		case member.ID != 0 && member.ID != id:
			return fmt.Errorf("%s names another replica than %d; a move changes no id", pair[1], id)
		case slices.ContainsFunc(m.to, func(e address.Entry) bool { return e.ID == id }):
			return fmt.Errorf("replica %d is given twice", id)
		}
		member.ID = id
		m.to = append(m.to, address.Of(member))
	}
	return nil
}

// apply checks the move against a membership, and enters it in a book.
func (m *move) apply(book *address.Book, members wire.Members, logs int) error {
	for i, e := range m.to {
		if _, ok := members.OnHost(e.ID); !ok {
			return usagef("there is no replica %d", e.ID)
		}
		// The time orders this move after those that no replica in reach has heard of.
		old, _ := book.Find(e.ID)
		m.to[i].Generation = max(old.Generation+1, uint64(time.Now().UnixMilli()))
	}
	book.Merge(m.to...)
	after := address.OfAll(book.Place(members).List)
	for i, e := range after {
		if err := address.CheckPorts(after[:i], e, logs); err != nil {
			return usagef("%w; to move both, name both in one command", err)
		}
	}
	if err := config.CheckAddresses(after, logs, nil); err != nil {
		fmt.Fprintf(m.log, "warning: until the others move too, %v\n", err)
	}
	return nil
}

func (m *move) inFolder(dir string) error {
	file, err := loadReplica(dir)
	if err != nil {
		return err
	}
	err = locator.Update(dir, &file, func(f *locator.Folder) error {
		hosts := withHosts(f.Members, hostsOf(newestKeptMap([]string{dir})))
		f.Book.Merge(address.OfAll(hosts.List)...)
		return m.apply(f.Book, hosts, file.Cluster.Logs)
	})
	if err == nil {
		m.announce()
		fmt.Fprintf(m.out, "It is written in %s, whose replica will tell the others.\n", dir)
	}
	return folderError(err)
}

func (m *move) inCluster(ctx context.Context, op *operator) error {
	op.timeout = min(op.timeout, moveWait)
	book := address.NewBook(nil)
	s, c, err := op.census(ctx)
	if err != nil {
		return err
	}
	hosts := op.hostsBeside(c)
	for _, r := range s {
		if r.err == nil && r.MaxLevel < wire.Level2 {
			return usagef("replica %d runs a release that cannot follow a move: restart it with a newer one first", r.ID)
		}
		book.Merge(address.OfAll(r.Members.List)...)
	}
	book.Merge(address.OfAll(op.members.List)...)
	hosts = withHosts(op.members, hosts)
	book.Merge(address.OfAll(hosts.List)...)
	if err := m.apply(book, hosts, op.cluster.Logs); err != nil {
		return err
	}
	// Only moves are passed on. The other addresses may be this operator's mapped ports.
	moves := slices.DeleteFunc(slices.Clone(book.Entries()), func(e address.Entry) bool { return e.Generation == 0 })
	moved := address.NewBook(nil)
	moved.Merge(m.to...)
	after := moved.Place(hosts)

	told, failures := tell(ctx, op, slices.Concat(hosts.List, after.List), moves)
	written, err := writeBeside(op, hosts, moves, told)
	if err != nil {
		fmt.Fprintf(m.log, "warning: %v\n", err)
	}
	if len(told) == 0 && len(written) == 0 {
		return withExit(exitUnavailable, fmt.Errorf("no replica has taken the move: start one, or run this with --dir on a stopped replica's host\n%w", failures))
	}
	op.members = moved.Place(op.members)
	op.saveMembers(m.log)
	m.announce()
	if len(told) > 0 {
		fmt.Fprintf(m.out, "%s of %d took the move, and will tell the rest.\n", counted(len(told), "running replica"), len(after.List))
	}
	for _, dir := range written {
		fmt.Fprintf(m.out, "It is written in %s.\n", dir)
	}
	if len(told) == 0 {
		fmt.Fprintln(m.out, "No replica answered. If those folders are only copies, run this again once a replica is up, or with --dir on its host.")
	}
	return nil
}

// hostsBeside returns a census's hosts or, if none answers, those that the folders beside cluster.toml know.
func (o *operator) hostsBeside(c *census.Census) wire.Members {
	if c != nil {
		return c.Members()
	}
	var dirs []string
	for _, m := range o.members.List {
		dir := config.ReplicaDir(filepath.Dir(o.path), m.HostID())
		if file, err := config.LoadReplica(dir); err == nil && file.Cluster.ID == o.cluster.ID {
			dirs = append(dirs, dir)
		}
	}
	return hostsOf(newestKeptMap(dirs))
}

// withHosts returns the hosts of shard 0's members, and after them any others.
func withHosts(members, others wire.Members) (all wire.Members) {
	for _, m := range slices.Concat(members.List, others.List) {
		if _, listed := all.OnHost(m.HostID()); !listed {
			all.List = append(all.List, shardmap.HostOf(m).Member)
		}
	}
	return all
}

func (m *move) announce() {
	for _, e := range m.to {
		fmt.Fprintf(m.out, "Replica %d is now at %v.\n", e.ID, e)
	}
}

// tell announces moves at some addresses, and returns the ids of the replicas that saved them.
func tell(ctx context.Context, op *operator, places []wire.Member, moves []address.Entry) (told []uint16, failures error) {
	ctx, cancel := op.context(ctx)
	defer cancel()
	slices.SortStableFunc(places, func(a, b wire.Member) int { return int(a.ID) - int(b.ID) })
	places = slices.CompactFunc(places, func(a, b wire.Member) bool { return a.ID == b.ID && samePlace(a, b) })
	_, errs := onEach(places, func(to wire.Member) (control.None, error) {
		_, err := locator.Announce(ctx, op.control, to, address.Announcement{Entries: moves})
		return control.None{}, err
	})
	for i, err := range errs {
		if err == nil {
			told = append(told, places[i].ID)
		}
	}
	return slices.Compact(told), errors.Join(errs...)
}

// writeBeside enters moves in the folders that lie beside cluster.toml, but for those of running replicas.
func writeBeside(op *operator, hosts wire.Members, moves []address.Entry, told []uint16) (written []string, failures error) {
	for _, member := range hosts.List {
		dir := config.ReplicaDir(filepath.Dir(op.path), member.ID)
		file, err := config.LoadReplica(dir)
		if err != nil || file.Cluster.ID != op.cluster.ID || slices.Contains(told, member.ID) {
			continue
		}
		err = locator.Update(dir, &file, func(f *locator.Folder) error {
			f.Book.Merge(moves...)
			return nil
		})
		if err == nil {
			written = append(written, dir)
		} else if !errors.Is(err, oshost.ErrLocked) {
			failures = errors.Join(failures, err)
		}
	}
	return written, failures
}
