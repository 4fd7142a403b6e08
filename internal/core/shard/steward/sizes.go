package steward

import (
	"math"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A shard's size is that of its keys, values and streams, before compression. Finding it takes a walk
// over the shard, so the steward walks one shard at a time, a little in each round, and only those
// that may be near a limit.

const (
	// slack is how far a host's estimate of a shard's size may be off.
	slack = 256 << 20
	// A walk takes strides of a 32nd of split-size, within these bounds, and a few in each round.
	minStride, maxStride = 2 << 10, 16 << 20
	stridesPerRound      = 16
	// A shard is left alone for restFactor times as long as the last walk kept it busy.
	restFactor = 20
	// Neighbours merge when together they are below a quarter of split-size, so that they do not soon split again.
	mergeDivisor = 4
	// A split by size leaves at least a 16th of split-size on each side. One stream cannot be divided.
	sliverDivisor = 16
	// maxJobs bounds the shards that are splitting or merging when another begins by size.
	maxJobs = 8
)

type sizes struct {
	known map[uint16]size
	// walk is under way, or nil. last is the shard that was walked before.
	walk *walk
	last uint16
}

// size is what a walk found.
type size struct {
	generation uint32
	applied    uint64
	bytes      int64
	// middle is the boundary that comes nearest to halving the shard, and smaller the lesser half's bytes.
	middle    []byte
	smaller   int64
	restUntil time.Time
}

type walk struct {
	size
	shard uint16
	next  []byte
	marks []mark
	spent time.Duration
}

// mark is a boundary and the bytes before it.
type mark struct {
	key    []byte
	before int64
}

// weigh splits a shard that has grown past split-size, or merges two that have become small.
func (r *round) weigh() error {
	limit := r.settings.SplitSize(r.latest.Grown)
	if limit == 0 {
		return nil
	}
	if r.sizes.walk == nil {
		r.sizes.walk = r.nextWalk(limit)
	}
	if r.sizes.walk != nil {
		r.stride(limit)
	}
	if jobs(r.latest.Map) >= maxJobs {
		return nil
	}
	var left *shardmap.Shard // the last shard, if its size is known
	for _, s := range r.latest.InKeyOrder() {
		switch found, current := r.sizeOf(s); {
		case !current || s.Job.Kind != shardmap.Idle:
			s = nil
		case found.bytes > limit && found.smaller >= limit/sliverDivisor && hasRoom(r.latest.Map):
			return r.edit(func(m *shardmap.Map) { m.Shard(s.ID).Job = shardmap.Job{Kind: shardmap.Splitting, Key: found.middle} })
		case left != nil && !s.Pinned && r.sizes.known[left.ID].bytes+found.bytes < limit/mergeDivisor:
			return r.edit(func(m *shardmap.Map) { beginMerge(m.Shard(left.ID), m.Shard(s.ID)) })
		}
		left = s
	}
	return nil
}

// sizeOf returns a shard's size, and whether that is as good as a new walk's.
func (r *round) sizeOf(s *shardmap.Shard) (found size, current bool) {
	found, known := r.sizes.known[s.ID]
	l, led := r.leaders[s.ID]
	return found, known && led && found.generation == s.Generation && (found.applied == l.Applied || r.cfg.Now().Before(found.restUntil))
}

// nextWalk takes the shards in turn, so that a busy one does not keep the others waiting.
func (r *round) nextWalk(limit int64) (next *walk) {
	order := r.latest.InKeyOrder()
	for i, s := range order {
		l, led := r.leaders[s.ID]
		if _, current := r.sizeOf(s); current || !led || s.Job.Kind != shardmap.Idle {
			continue
		}
		mayMerge := i > 0 && !s.Pinned || i+1 < len(order) && !order[i+1].Pinned
		near := l.Bytes > limit-slack || mayMerge && l.Bytes < limit/mergeDivisor+slack
		if turn := r.sizes.last + 1; near && (next == nil || s.ID-turn < next.shard-turn) { // ids wrap around
			next = &walk{shard: s.ID, next: s.From, size: size{generation: s.Generation, applied: l.Applied}}
		}
	}
	return next
}

// stride takes this round's part of the walk. One that fails is given up, and comes again in its turn.
func (r *round) stride(limit int64) {
	w := r.sizes.walk
	r.sizes.walk, r.sizes.last = nil, w.shard
	if s := r.latest.Shard(w.shard); s == nil || s.Generation != w.generation {
		return
	}
	length := min(max(limit/32, minStride), maxStride)
	for range min(stridesPerRound, maxStride/length) {
		began := r.cfg.Now()
		measured, err := r.keeper.query(w.shard, wire.Op{Code: wire.OpMeasure, Key: w.next, Bytes: uint64(length)})
		if err != nil {
			r.note(w.shard, err)
			return
		}
		now := r.cfg.Now()
		w.spent += now.Sub(began)
		if w.bytes += int64(measured.Number); len(measured.Data) == 0 {
			r.sizes.known[w.shard] = w.finish(now.Add(max(restFactor*w.spent, 2*r.cfg.Timing.Rest)))
			r.watch()
			return
		}
		w.next = measured.Data
		w.marks = append(w.marks, mark{w.next, w.bytes})
	}
	r.sizes.walk = w
	r.hurry()
}

func (w *walk) finish(restUntil time.Time) size {
	for _, m := range w.marks {
		if smaller := min(m.before, w.bytes-m.before); smaller > w.smaller {
			w.middle, w.smaller = m.key, smaller
		}
	}
	w.restUntil = restUntil
	return w.size
}

// jobs counts the shards that have a part in a split or a merge.
func jobs(m *shardmap.Map) (n int) {
	for i := range m.Shards {
		if kind := m.Shards[i].Job.Kind; kind != shardmap.Idle && kind != shardmap.Lingering {
			n++
		}
	}
	return n
}

// hasRoom reports whether one more split could be finished, beside all that have begun.
func hasRoom(m *shardmap.Map) bool {
	pending := jobs(m)
	return len(m.Shards)+pending < shardmap.MaxShards && int(m.HighestShard)+pending < math.MaxUint16
}

func beginMerge(left, right *shardmap.Shard) {
	left.Job = shardmap.Job{Kind: shardmap.Absorbing, With: right.ID}
	right.Job = shardmap.Job{Kind: shardmap.Draining, With: left.ID, Key: right.From}
}
