package salvage

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/repair"
)

const (
	rowsBytes = 4 << 20
	// unknownFences is more than any lost shard can have made, so that none of its writers' epochs is given out again.
	unknownFences = 1 << 32
)

// Found is what the survivors hold.
type Found struct {
	Pieces []Piece
	// Unusable says why each replica that was left out could not be opened.
	Unusable []string
	// Undecided counts the parts of batches over several shards that were left without effect, since no
	// survivor knows that they committed.
	Undecided int
	// Boundaries is where the new cluster should split.
	Boundaries []shardmap.Boundary
}

// Examine copies the survivors' replicas into scratch, and chooses among them. m is their newest map, or nil.
func Examine(ctx context.Context, survivors []string, m *shardmap.Map, scratch string) (*Found, error) {
	f := new(Found)
	var copies []*Copy
	for _, dir := range survivors {
		file, err := config.LoadReplica(dir)
		if err != nil {
			return nil, err
		}
		out := filepath.Join(scratch, "host-"+strconv.Itoa(int(file.ID)))
		if err := errors.Join(ctx.Err(), os.Mkdir(out, 0o700)); err != nil {
			return nil, err
		}
		if err := replica.SalvageShards(dir, out, func(shard uint16, s replica.Salvaged, damage error) {
			switch c := copyOf(file.ID, &s); {
			case damage != nil:
				f.Unusable = append(f.Unusable, fmt.Sprintf("shard %d on host %d: %v", shard, file.ID, damage))
			case c.Shard.ID != shard || c.Entries == 0:
				f.Unusable = append(f.Unusable, fmt.Sprintf("shard %d on host %d: it had yet to get its data", shard, file.ID))
			default:
				if m != nil && !listed(m, c) {
					c.Warnings = append(c.Warnings, "the newest map does not list this replica, so it may be long out of date")
				}
				copies = append(copies, c)
			}
		}); err != nil {
			return nil, fmt.Errorf("%s: %w", dir, err)
		}
	}
	f.Pieces = Plan(copies, m)
	for _, p := range f.Pieces[1:] {
		b := shardmap.Boundary{Key: p.Range.From}
		if m != nil {
			b = m.Boundary(b.Key)
		}
		f.Boundaries = append(f.Boundaries, b)
	}
	f.Boundaries = f.Boundaries[:min(len(f.Boundaries), shardmap.MaxShards-1)]
	return f, f.settle(copies)
}

// listed reports whether a map has a copy's host in its shard, or is too old to know the shard.
func listed(m *shardmap.Map, c *Copy) bool {
	s := m.Shard(c.Shard.ID)
	if s == nil {
		return !m.Deleted(c.Shard.ID)
	}
	_, holds := s.Members.OnHost(c.Host)
	return holds
}

func copyOf(host uint16, s *replica.Salvaged) *Copy {
	c := &Copy{Host: host, Shard: s.Shard, dir: s.Store, logs: len(s.Logs)}
	for i, log := range s.Logs {
		if i == 0 {
			c.Term = log.Term
		}
		c.Entries += log.Last
		c.Uncertain += log.Last - min(log.Last, max(log.Commit, log.Applied))
		c.Unusable += log.Unreadable
	}
	if s.Loss != "" {
		c.Warnings = append(c.Warnings, "it has itself lost state: "+s.Loss)
	}
	if s.FailedUnknown != nil {
		c.Warnings = append(c.Warnings, fmt.Sprintf("writes that failed for lost keys may appear, since their list is unreadable: %v", s.FailedUnknown))
	}
	return c
}

// use opens the copy's store. Damage is the operator's to decide on, since it means a loss.
func (c *Copy) use(with func(store.Store) error) error {
	s, err := repair.Open(rocks.MenderConfig{Dir: c.dir, Off: true, Logger: slog.New(slog.DiscardHandler)})
	if err == nil {
		err = errors.Join(with(s), s.Close())
	}
	switch {
	case errors.Is(err, host.ErrDamaged):
		return fmt.Errorf("shard %d on host %d: %w; to do without that replica, move its rocksdb folder away and run this again", c.Shard.ID, c.Host, err)
	case err != nil:
		return fmt.Errorf("shard %d on host %d: %w", c.Shard.ID, c.Host, err)
	}
	return nil
}

// settle finishes, in the chosen copies, every batch that any copy knows to have committed.
func (f *Found) settle(copies []*Copy) error {
	decided := map[uint64]bool{}
	for _, c := range copies {
		if c.Uncertain > 0 && slices.ContainsFunc(copies, func(o *Copy) bool { return o.supersedes(c) }) {
			continue // its last decisions may have been overwritten, and the batches aborted
		}
		if err := c.use(func(s store.Store) error {
			ids, err := state.Decided(s)
			for _, id := range ids {
				decided[id] = true
			}
			return err
		}); err != nil {
			return err
		}
	}
	settled := map[*Copy]bool{nil: true}
	for _, p := range f.Pieces {
		if settled[p.From] {
			continue
		}
		settled[p.From] = true
		if err := p.From.use(func(s store.Store) error {
			undecided, err := state.Settle(s, p.From.logs, decided)
			f.Undecided += undecided
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

// Join writes the pieces to one new RocksDB.
func (f *Found) Join(ctx context.Context, dir string) error {
	_, err := backup.Join(dir, func(add func(*state.Rows) error) error {
		for _, p := range f.Pieces {
			if p.From == nil {
				continue
			}
			if err := p.From.use(func(s store.Store) error { return copyRange(ctx, s, p, add) }); err != nil {
				return err
			}
		}
		return nil
	})
	return err
}

func copyRange(ctx context.Context, s store.Reader, p Piece, add func(*state.Rows) error) error {
	for cursor := []byte(nil); ctx.Err() == nil; {
		rows, err := state.ReadRows(s, p.Range, cursor, rowsBytes)
		if rows.Epochs += unknownFences; err == nil {
			err = add(&rows)
		}
		if cursor = rows.Resume; err != nil || len(cursor) == 0 {
			return err
		}
	}
	return ctx.Err()
}
