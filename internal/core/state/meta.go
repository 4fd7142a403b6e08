package state

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The keys of the Meta family start with a tag. Numbers in keys are big-endian.
const (
	tagProgress  = 'p' // alone
	tagMembers   = 'c' // log u8: wire.Members
	tagSession   = 's' // log u8 | session u64
	tagPieces    = 'j' // log u8 | session u64 | part u32
	tagRetention = 't' // stream name: when it is next due, as a varint
	tagMachine   = 'm' // part u32
	tagSetting   = 'o' // name: its value, as text
	tagPrepared  = 'x' // transaction u64: a locks.Transaction
	tagDecision  = 'd' // transaction u64: its time u64 | its other shards
	tagFeed      = 'f' // alone
	tagNeighbour = 'n' // shard u16: a record.Neighbour
	tagExpiry    = 'e' // alone
	tagMap       = 'g' // part u8
	tagWitness   = 'w' // alone, and empty
)

var (
	be          = binary.BigEndian
	progressKey = []byte{tagProgress}
)

// Progress is how far a state has come. It is stored in every batch:
//
//	level | logs | epoch base | high bytes |
//	{ index | term | causal past | clock | last pass | epochs | last evicted | touches | wire.Counts } per log |
//	sharding, once the cluster has been split
//
// All are varints. The level is the version of the Meta and Streams families.
// After Rebase there are no logs, and any number may follow.
type Progress struct {
	// Applied and Terms are the position of each log.
	Applied, Terms wire.Vector
	// CausalPast covers Applied, and all that the writers of those entries had seen. It is
	// ahead of Applied in a log that lags behind the others here. Answers carry it as their token.
	CausalPast wire.Vector

	// count is the number of logs. It is 0 in an empty store, and in a rebased one.
	count   int
	rebased bool
	level   wire.Level
	logs    [wire.MaxLogs]logProgress
	// epochBase is the highest epoch given out before a restore. Later ones are above it,
	// so that a writer that was fenced then stays fenced.
	epochBase uint64
	// highBytes is at least the longest run of 0xFF that starts a key. A longer run is
	// above every key, and so can end a range deletion that has no upper bound.
	highBytes uint64
	expiry    expiring
	sharding
}

type logProgress struct {
	// clock follows the times in entries. lastPass is its value at the last retention pass.
	clock, lastPass uint64
	// epochs counts fences. It outlives streams, so that a name never has an epoch twice.
	epochs uint64
	// lastEvicted is the highest index at which an evicted session was active. An unknown
	// session that began before it may be one of those.
	lastEvicted uint64
	// touches counts the uses of sessions, which orders them for eviction.
	touches uint64
	counts  wire.Counts
}

// Positions returns the position of each log.
func (p *Progress) Positions() []wire.Position {
	positions := make([]wire.Position, p.count)
	for log := range positions {
		positions[log] = wire.Position{Index: p.Applied[log], Term: p.Terms[log]}
	}
	return positions
}

// Counts returns the sum of the logs' counts.
func (p *Progress) Counts() (sum wire.Counts) {
	for i := range p.count {
		sum = sum.Plus(p.logs[i].counts)
	}
	return sum
}

func (p *Progress) append(dst []byte) []byte {
	dst = wire.AppendVarints(dst, uint64(p.Level()), uint64(p.count), p.epochBase, p.highBytes)
	for i := range p.count {
		l := &p.logs[i]
		dst = wire.AppendVarints(dst, p.Applied[i], p.Terms[i], p.CausalPast[i], l.clock, l.lastPass, l.epochs, l.lastEvicted, l.touches)
		dst = l.counts.Append(dst)
	}
	if p.sharded() {
		dst = p.sharding.append(dst, p.count)
	}
	return dst
}

func parseProgress(value []byte) (Progress, error) {
	d := wire.NewDecoder(value)
	version, count := d.Varint(), d.Varint()
	if version > uint64(wire.MaxLevel) {
		return Progress{}, fmt.Errorf("the store has format %d: %w", version, host.ErrNewerFormat)
	}
	p := Progress{level: wire.Level(version), count: int(min(count, wire.MaxLogs)), epochBase: d.Varint(), highBytes: d.Varint()}
	for i := range p.count {
		p.Applied[i], p.Terms[i], p.CausalPast[i] = d.Varint(), d.Varint(), d.Varint()
		p.logs[i] = logProgress{clock: d.Varint(), lastPass: d.Varint(), epochs: d.Varint(), lastEvicted: d.Varint(), touches: d.Varint(), counts: d.Counts()}
	}
	if d.Len() > 0 && p.level >= wire.Level2 {
		if p.sharding = parseSharding(&d, p.count); !p.sharded() {
			d.Fail()
		}
	}
	if d.Err() != nil || d.Len() > 0 || version == 0 || count > wire.MaxLogs || p.highBytes > wire.MaxKey {
		return Progress{}, malformed("record of applied positions")
	}
	p.rebased = count == 0
	return p, nil
}

func readProgress(r store.Reader) (Progress, error) {
	value, err := r.Get(store.Meta, progressKey)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return Progress{}, nil
	case err != nil:
		return Progress{}, fmt.Errorf("reading the applied positions: %w", err)
	}
	p, err := parseProgress(value)
	if err == nil && p.level >= wire.Level2 {
		err = p.expiry.load(r)
	}
	return p, err
}

// ReadProgress returns the progress that a store holds.
func ReadProgress(r store.Reader, logs int) (Progress, error) {
	if logs < 1 || logs > wire.MaxLogs {
		return Progress{}, fmt.Errorf("a cluster has 1 to %d logs, not %d", wire.MaxLogs, logs)
	}
	p, err := readProgress(r)
	if err == nil && p.count != 0 && p.count != logs {
		return Progress{}, fmt.Errorf("the store has %d logs, not %d: it %w", p.count, logs, host.ErrForeign)
	}
	if p.count = logs; p.rebased {
		for log := range logs {
			p.Applied[log], p.Terms[log], p.CausalPast[log], p.times[log] = 1, 1, 1, p.times[0]
			p.expiry.logs[log] = p.expiry.logs[0]
		}
	}
	return p, err
}

// Rebase readies a store for a new cluster, with any number of logs. It forgets
// sessions, membership and the map of shards, keeps all data and its level, and flushes. Every log is
// then at index 1 of term 1, so that an empty store is behind it, not equal to it.
func Rebase(s store.Store) error {
	old, err := readProgress(s)
	if err != nil {
		return err
	}
	p := Progress{level: old.level, epochBase: old.highestEpoch(), highBytes: old.highBytes, sharding: old.sharding}
	if p.sharded() {
		p.times, p.birthBase, p.gates = wire.Vector{old.Time()}, old.highestBirth(), gates{}
	}
	var b store.Batch
	deleteTags(&b, tagMembers, tagSession, tagPieces, tagMap)
	forgetMemberSettings(&b)
	if old.Level() >= wire.Level2 {
		forgetFeed(&b)
	}
	if err := p.startExpiryAnew(s, &b, old.expiry.latest()); err != nil {
		return err
	}
	return p.flushWith(s, &b)
}

func deleteTags(b *store.Batch, tags ...byte) {
	for _, tag := range tags {
		b.DeleteRange(store.Meta, []byte{tag}, []byte{tag + 1})
	}
}

// flushWith makes a batch durable, with p as the store's progress.
func (p *Progress) flushWith(s store.Store, b *store.Batch) error {
	p.expiry.save(b, max(p.count, 1), p.Level() >= wire.Level2)
	b.Put(store.Meta, progressKey, p.append(nil))
	if err := s.Write(b); err != nil {
		return err
	}
	return s.Flush()
}

// Members returns a log's last applied membership, if it has had one.
func (s *State) Members(log int) (wire.Members, bool) {
	return s.logs[log].members, s.logs[log].members.Version != 0
}

// SetMembers applies the current entry's membership.
func (s *State) SetMembers(members wire.Members) {
	if l := &s.logs[s.entry.log]; members.Version > l.members.Version {
		l.members = members
		s.batch.Put(store.Meta, []byte{tagMembers, byte(s.entry.log)}, members.Append(nil))
	}
}

func (s *State) loadMembers() error {
	return scanMeta(s.cfg.Store, []byte{tagMembers}, "membership", func(log, value []byte) bool {
		members, err := wire.ParseMembers(value)
		if err != nil || len(log) != 1 || int(log[0]) >= len(s.logs) {
			return false
		}
		s.logs[log[0]].members = members
		return true
	})
}

// scanMeta hands parse each record under a prefix, with the rest of its key.
func scanMeta(r store.Reader, prefix []byte, what string, parse func(rest, value []byte) bool) error {
	end := append([]byte(nil), prefix...)
	end[len(end)-1]++
	ok := true
	err := r.Scan(store.Meta, prefix, end, func(key, value []byte) bool {
		ok = parse(key[len(prefix):], value)
		return ok
	})
	switch {
	case err != nil:
		return fmt.Errorf("reading the stored %s: %w", what, err)
	case !ok:
		return malformed(what)
	}
	return nil
}

func malformed(what string) error { return fmt.Errorf("malformed %s: %w", what, host.ErrDamaged) }
