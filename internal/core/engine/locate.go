package engine

import (
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/shard/directory"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// locations is what a host tells clients about shards. It hears of its own from their engines, which
// keeps a split's pause short, and of the others from the map.
type locations struct {
	mu    sync.Mutex
	table directory.Table
	// followed is the last map that went into the table.
	followed *shardmap.Map
	// settings is that map's copy of shard 0's.
	settings atomic.Pointer[settings.Values]
	// book, if set, has what no membership can: names, IPv6 addresses and moves.
	book *address.Book
}

// Follow has the host tell clients what a map says. Any thread may call it, at any time.
func (hw *Hardware) Follow(m *shardmap.Map) {
	l := &hw.locations
	l.mu.Lock()
	old := l.followed
	l.followed = m
	// A list that this release cannot parse leaves the last one in force.
	if values, err := settings.Parse(m.Settings); err == nil {
		l.settings.Store(&values)
	}
	l.mu.Unlock()
	// The lock is taken for each shard, since lanes wait for it.
	for i := range m.Shards {
		s := &m.Shards[i]
		l.change(func(t *directory.Table) {
			t.Merge(wire.Location{Shard: s.ID, Generation: s.Generation, Retired: s.Empty, Range: wire.Range{From: s.From, To: s.To}, Members: s.Members})
		})
	}
	for i := 0; old != nil && i < len(old.Shards); i++ {
		if id := old.Shards[i].ID; m.Shard(id) == nil && id <= m.HighestShard {
			l.change(func(t *directory.Table) { t.Forget(id) })
		}
	}
}

func (l *locations) change(edit func(*directory.Table)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	edit(&l.table)
}

// announce tells the host what the shard serves, and where its members are.
func (e *Engine) announce() {
	if e.hasShard() {
		e.cfg.Hardware.locations.change(func(t *directory.Table) { t.Learn(e.applier.Shard(), e.Members()) })
	}
}

// hasShard reports whether the store is this shard's. An empty one takes itself for shard 0's, with
// every key and no value, until it gets a checkpoint. No token need show that it lacks what the shard
// was born with.
func (e *Engine) hasShard() bool {
	return !e.IsWitness() && (e.cfg.Shard == 0 || e.applier.Shard().ID == e.cfg.Shard)
}

// born reports whether the log goes on from the shard's birth. Replicas whose logs do not could elect each
// other, and serve the range without its data.
func (e *Engine) born() bool {
	return e.hasShard() || e.IsWitness() && (e.cfg.Shard == 0 || e.record.Passed(0) > 0)
}

// hostRole returns a host's role, if the host is in the map that this one follows.
func (e *Engine) hostRole(id uint16) (role wire.MemberRole, listed bool) {
	l := &e.cfg.Hardware.locations
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.followed == nil || l.followed.Host(id) == nil {
		return 0, false
	}
	return l.followed.Host(id).Role, true
}

// reshaped is the applier's Reshaped.
func (e *Engine) reshaped(shard wire.Shard) {
	if e.seated.Load() {
		e.announce()
	}
	if e.cfg.Apply.Reshaped != nil {
		e.cfg.Apply.Reshaped(shard)
	}
}

// onLocate answers with no more bytes than were sent, since the sender may have forged its address.
func (l *Lane) onLocate(p *dataplane.Packet, h *wire.Header, body []byte) error {
	q, err := wire.ParseLocate(body)
	if err != nil {
		return err
	}
	var answer wire.Locations
	l.hw.locations.change(func(t *directory.Table) { answer = t.Answer(q, len(body)) })
	if book := l.hw.locations.book; book != nil {
		for i := range answer.List {
			answer.List[i].Members = book.Place(answer.List[i].Members)
		}
	}
	answer.Client = h.Sender
	if l.head = answer.Append(wire.Begin(l.head)); len(l.head) > len(p.Data) {
		return wire.ErrMalformed
	}
	if sealed := l.keys.ToClient(l.keys.Client(h), wire.Header{Kind: wire.KindLocations, Log: h.Log}, l.head); sealed != nil {
		l.countersOf(nil).PacketsOut++
		l.port.Send(p.Queue, p.From, sealed, nil)
	}
	return nil
}
