package apply

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/batching"
	"github.com/eyewall-io/eyewall/internal/core/apply/reads"
	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Limits bound an Applier. Zero picks the default.
type Limits struct {
	// State must be the same on every replica.
	State state.Limits
	// BatchBytes or BatchChanges make the open batch worth writing. At four times either, entries
	// wait for the batch before it. They keep that write, and so the wait, to milliseconds.
	BatchBytes, BatchChanges int
	// Reads and ReadBytes bound the queries that are unanswered and not parked.
	Reads, ReadBytes int
	ParkedReads      int
	Snapshots        int
}

func (l Limits) withDefaults() Limits {
	return Limits{
		State:        l.State,
		BatchBytes:   cmp.Or(l.BatchBytes, 1<<20),
		BatchChanges: cmp.Or(l.BatchChanges, 1<<10),
		Reads:        cmp.Or(l.Reads, 8<<10),
		ReadBytes:    cmp.Or(l.ReadBytes, 16<<20),
		ParkedReads:  cmp.Or(l.ParkedReads, 4<<10),
		Snapshots:    cmp.Or(l.Snapshots, 256),
	}
}

func (l Limits) batch() batching.Limits {
	return batching.Limits{Bytes: l.BatchBytes, Changes: l.BatchChanges}
}

func (l Limits) reads() reads.Limits {
	return reads.Limits{Reads: l.Reads, Bytes: l.ReadBytes, Parked: l.ParkedReads}
}

// Config is what an Applier needs. No callback may call Poll, Flush or Checkpoint.
type Config struct {
	Store  store.Store
	Logs   int
	Runner host.Runner
	// Machine is optional. Its state is saved only at a Flush, so with one the Store must
	// persist nothing in between: a restart would find positions that are ahead of that state.
	Machine state.Machine
	Logger  *slog.Logger
	Limits  Limits
	// MaxLevel is the highest level to execute, or 0 for wire.MaxLevel.
	MaxLevel wire.Level

	// Clock, which is optional, turns a time of the lanes into the one that a leader would give an entry.
	Clock func(now time.Time) time.Time
	// CacheLife, which is optional, bounds how long a cache may serve a key that has a deadline. Jobs call it.
	CacheLife func() time.Duration

	Answer reply.Func
	// Notify wakes the lanes: a job has answered, or made progress, or wants a Poll.
	Notify func()
	// Raising, which is optional and may block, records that the level is about to rise. The
	// store gets nothing of that level until it has succeeded.
	Raising func(to wire.Level) error
	// Reshaped, which is optional, is called in a job once the store has a new range or handoff. It must not block.
	Reshaped func(wire.Shard)
	// Recall, which is optional, is called when execution finds the store damaged. It blocks to
	// ask the peers' Recalled for what they read at the same point. Its error
	// matches host.ErrDamaged only if no replica has a good copy.
	Recall func(log int, index uint64, ordinal int) (value []byte, found bool, err error)
}
