package state

import (
	"bytes"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	feed "github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The steps by which a range changes hands. Each is a cut, and is refused unless it is the next, so
// whoever drives them may repeat any, or be late.
//
// From its yield until it is shed, a range's data does not change in the giver. Any later state of
// any of its replicas will therefore do to copy it from.

// yield stops serving the start or the end of the range.
func (s *State) yield(op *wire.Op) wire.Result {
	p := &s.progress
	h, err := wire.ParseHandoff(op.Value)
	switch {
	case err != nil:
		return refusal("the handoff is malformed")
	case s.cfg.Machine != nil:
		return refusal("a cluster with a custom state machine cannot be split")
	case h.Generation != p.shard.Generation+1 || p.shard.Handoff != nil || p.shard.Retired:
		return outOfDate
	}
	next, ok := afterYield(p.shard, &h)
	if !ok {
		return refusal("a split takes the end of a shard's range, and a merge the start of any but the first's")
	}
	if len(s.leases) > 0 {
		return locked // a snapshot is of its entry's end, and this one is for the range as it was
	}
	// What is prepared finishes where it is, so that nothing has to follow the range.
	if rival := s.locks.Conflicting([]wire.Range{h.Range}, true, s.now()); rival != nil {
		if rival.Overdue(s.now()) {
			return stuck
		}
		p.gates.writers.close(s.clock(), 0)
		s.readersGate().close(s.clock(), 0)
		return locked
	}
	if !p.sharded() {
		s.tick()
	}
	h.Legacy = s.legacy(&h, next.Retired)
	p.gates = gates{}
	heir := feed.Neighbour{Shard: h.Heir, Generation: h.HeirGeneration + 1, Time: s.now(), Range: h.Range}
	if h.Split() {
		heir.Generation = h.Generation
	}
	s.noteHandoff(heir)
	s.reshape(next)
	for log := range s.logs {
		maps.DeleteFunc(s.logs[log].retention.due, func(name string, _ uint64) bool { return h.Range.Has([]byte(name)) })
	}
	return wire.Result{}
}

func afterYield(shard wire.Shard, h *wire.Handoff) (next wire.Shard, ok bool) {
	whole := shard.Range
	shard.Generation, shard.Handoff = h.Generation, h
	if !whole.Covers(h.Range) || h.Heir == shard.ID {
		return shard, false
	}
	atStart, atEnd := bytes.Equal(h.Range.From, whole.From), bytes.Equal(h.Range.To, whole.To)
	switch {
	case h.Split():
		shard.Range.To = h.Range.From
		return shard, atEnd && !atStart && h.Heir != 0
	case atEnd:
		shard.Retired = true
	default:
		shard.Range.From = h.Range.To
	}
	return shard, atStart && len(whole.From) > 0
}

func (s *State) legacy(h *wire.Handoff, retires bool) wire.Legacy {
	p := &s.progress
	legacy := wire.Legacy{Giver: p.shard.ID, Time: s.now(), Epochs: p.highestEpoch(), Births: p.highestBirth(), HighBytes: p.highBytes}
	if legacy.Expiry = p.expiry.latest(); h.Split() {
		legacy.Settings = (&wire.Settings{Level: p.Level(), List: s.settings.Shared()}).Append(nil)
	}
	if retires {
		legacy.Counts = p.Counts()
	}
	return legacy
}

func (p *Progress) highestEpoch() (epoch uint64) {
	for log := range p.count {
		epoch = max(epoch, p.logs[log].epochs)
	}
	return p.epochBase + epoch
}

func (p *Progress) highestBirth() uint64 { return p.birthBase + slices.Max(p.Applied[:]) }

// reshape changes the shard. The batch ends with this entry, so the next step finds this one in the store.
func (s *State) reshape(to wire.Shard) { s.progress.shard, s.reshaped, s.changed = to, true, true }

// shed deletes what was yielded, which its heir now has.
func (s *State) shed(op *wire.Op) (wire.Result, error) {
	next := s.progress.shard
	h := next.Handoff
	switch {
	case h == nil || uint64(h.Generation) != op.Epoch:
		return outOfDate, nil
	case s.reshaped:
		return locked, nil
	}
	value, _, err := s.read(func() ([]byte, bool, error) {
		lengths, err := readNameLengths(s.cfg.Store, h.Range)
		return lengths[:], true, err
	})
	if err != nil {
		return wire.Result{}, err
	}
	var lengths nameLengths
	copy(lengths[:], value)
	deleteExtent(s.batch, h.Range, &lengths, s.progress.highBytes)
	next.Handoff = nil
	s.reshape(next)
	return wire.Result{}, nil
}

// awaited returns a merge's handoff if this shard is its heir, and has yet to extend.
func (s *State) awaited(encoded []byte) (h wire.Handoff, ok bool) {
	h, err := wire.ParseHandoff(encoded)
	shard := &s.progress.shard
	return h, err == nil && !h.Split() && h.Heir == shard.ID && h.HeirGeneration == shard.Generation &&
		!shard.Retired && shard.Handoff == nil && len(shard.Range.To) > 0 && bytes.Equal(h.Range.From, shard.Range.To)
}

// absorb stores rows beyond the end of the range, where nothing reads them yet.
func (s *State) absorb(op *wire.Op) wire.Result {
	h, ok := s.awaited(op.Key)
	if !ok {
		return outOfDate
	}
	start := s.batch.Mark()
	for page := (wire.Page{Pairs: op.Value}); len(page.Pairs) > 0; {
		row, value, parsed := page.Next()
		if name, ok := nameInRow(row); !parsed || !ok || !h.Range.Has(name) {
			s.batch.Truncate(start)
			return refusal("a row is malformed, or outside the handoff's range")
		}
		family := store.Family(row[0])
		s.batch.Put(family, row[1:], arriving(family, row[1:], value, h.Legacy.Expiry))
	}
	s.reshape(s.progress.shard)
	return wire.Result{}
}

// extend starts serving a range whose rows have all been absorbed.
func (s *State) extend(op *wire.Op) (wire.Result, error) {
	h, ok := s.awaited(op.Value)
	switch {
	case !ok:
		return outOfDate, nil
	case s.reshaped:
		return locked, nil
	}
	if err := s.adoptRetention(h.Range); err != nil {
		return wire.Result{}, err
	}
	// These streams may have been here before, and have changed elsewhere since.
	maps.DeleteFunc(s.streams.byName, func(_ string, st *stream) bool { return h.Range.Has(st.name) })
	s.streams.last = nil

	p, legacy := &s.progress, &h.Legacy
	p.epochBase, p.birthBase, p.highBytes = max(p.epochBase, legacy.Epochs), max(p.birthBase, legacy.Births), max(p.highBytes, legacy.HighBytes)
	p.logs[0].counts = p.logs[0].counts.Plus(legacy.Counts)
	s.passTime(legacy.Time)
	if legacy.Expiry != 0 {
		p.expiry.adopt(h.Range, len(s.logs), s.entry.expiry)
		s.anyDeadlines = true
	}
	s.noteHandoff(feed.Neighbour{Shard: legacy.Giver, Generation: h.Generation, Time: legacy.Time, Range: h.Range})
	next := p.shard
	next.Generation, next.Range.To = max(next.Generation, h.Generation)+1, h.Range.To
	s.reshape(next)
	return wire.Result{}, nil
}

func (s *State) adoptRetention(names wire.Range) error {
	pairs, _, err := s.read(func() (pairs []byte, _ bool, err error) {
		records := tagged(store.Meta, tagRetention, names)
		err = s.cfg.Store.Scan(store.Meta, records.From, records.To, func(key, value []byte) bool {
			pairs = wire.AppendBytes(wire.AppendBytes(pairs, key[1:]), value)
			return true
		})
		return pairs, true, err
	})
	for page := (wire.Page{Pairs: pairs}); err == nil && len(page.Pairs) > 0; {
		name, value, _ := page.Next()
		due, _ := binary.Uvarint(value)
		r := &s.logs[wire.LogOf(name, len(s.logs))].retention
		r.due[string(name)], r.earliest = due, min(r.earliest, due)
	}
	return err
}

// ErrNoHandoff says that a store has not yielded to that heir, or has shed since.
var ErrNoHandoff = errors.New("the store holds no handoff for that shard")

// Inherit turns a copy of a giver's store into that of the shard which it has split off, and flushes.
// The result is the same whenever, and from whichever replica, the copy was made. As after Rebase,
// the logs are at index 1 of term 1.
func Inherit(s store.Store, heir uint16) error {
	old, err := readProgress(s)
	if err != nil {
		return err
	}
	h := old.shard.Handoff
	if h == nil || !h.Split() || h.Heir != heir {
		return ErrNoHandoff
	}
	inherited, err := wire.ParseSettings(h.Legacy.Settings)
	values, unknown := settings.Parse(inherited.List)
	if err != nil || unknown != nil {
		return malformed("handoff")
	}
	// The giver has nothing above the heir's range, having shed all that it yielded before.
	kept := wire.Range{To: h.Range.From}
	lengths, err := readNameLengths(s, kept)
	if err != nil {
		return err
	}
	var b store.Batch
	deleteExtent(&b, kept, &lengths, old.highBytes)
	deleteTags(&b, tagMembers, tagSession, tagPieces, tagSetting, tagPrepared, tagDecision, tagMap)
	for _, setting := range inherited.List {
		b.Put(store.Meta, settingKey(setting.Name), []byte(setting.Value))
	}
	forgetMemberSettings(&b)
	inheritFeed(&b, h, values.Feed() != 0)
	p := Progress{level: inherited.Level, epochBase: h.Legacy.Epochs, highBytes: h.Legacy.HighBytes, sharding: sharding{
		shard: wire.Shard{ID: heir, Generation: h.Generation, Range: h.Range}, times: wire.Vector{h.Legacy.Time}, birthBase: h.Legacy.Births,
	}}
	// The giver's queue has gone on changing, and is not in the order of keys.
	if dropQueue(&b); h.Legacy.Expiry != 0 {
		p.expiry.adopt(h.Range, 1, h.Legacy.Expiry)
	}
	return p.flushWith(s, &b)
}
