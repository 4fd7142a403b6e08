package raftlog

import (
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// An entry whose payload is damaged keeps its place, its term and its checksum,
// so Raft goes on as before and the damage is never taken for the end of the
// log. The payload is fetched from one replica after another, this one first,
// until a copy or the bitwise majority of three matches the checksum.

const (
	// maxWounds bounds the damaged entries known at once. Others are met again later.
	maxWounds = 4096
	// mendWindow is how many of them are fetched at a time.
	mendWindow = 8
	// maxLookups bounds the reads of the flashlog for such fetches.
	maxLookups = 32
	// patience is the number of election timeouts after which a checkpoint is the better hope.
	patience = 4
)

type mending struct {
	wounds []*wound // by index
	// hopeless is a committed entry that is yet to be applied and cannot be mended, or 0.
	hopeless uint64
	writing  bool
	// mended counts entries, and fetched their bytes.
	mended, fetched uint64

	lookups int
	mu      sync.Mutex
	found   []lookup
}

type wound struct {
	index  uint64
	record flash.Record
	since  time.Time
	turn   int
	copies []*transcript
	// good is the mended payload; ticket is its flashlog write.
	good   []byte
	mended bool
	ticket uint64
}

// transcript is one replica's copy of a damaged entry.
type transcript struct {
	from    uint16
	chunks  [][]byte
	payload []byte
}

// lookup is the flashlog's answer to a fetch.
type lookup struct {
	to      uint16
	record  flash.Record
	payload []byte
}

func (l *raftLog) Damaged(index uint64) {
	m := &l.mending
	if index <= l.store.base() || l.wound(index) != nil {
		return
	}
	record, ok := l.cfg.Flash.Lookup(l.cfg.Log, index)
	if e := l.store.hot(index); e != nil {
		record, ok = e.record(l.cfg.Log), true
	}
	if !ok {
		return
	}
	l.cfg.Logger.Warn("entry is damaged; fetching it from a peer", "index", index)
	at, _ := m.find(index)
	m.wounds = slices.Insert(m.wounds, at, &wound{index: index, record: record})
	m.wounds = m.wounds[:min(len(m.wounds), maxWounds)]
}

func (m *mending) find(index uint64) (int, bool) {
	return slices.BinarySearchFunc(m.wounds, index, func(w *wound, index uint64) int { return int(int64(w.index - index)) })
}

func (l *raftLog) wound(index uint64) *wound {
	if at, ok := l.mending.find(index); ok {
		return l.mending.wounds[at]
	}
	return nil
}

func (l *raftLog) forgetWounds(match func(*wound) bool) {
	l.mending.wounds = slices.DeleteFunc(l.mending.wounds, match)
}

// woundedTail reports whether an uncommitted entry is damaged. No other replica
// may have it, so this one must not lead: it could neither send it nor drop it.
func (l *raftLog) woundedTail() bool {
	wounds := l.mending.wounds
	return len(wounds) > 0 && wounds[len(wounds)-1].index > l.commit
}

// mend runs each tick.
func (l *raftLog) mend() {
	m := &l.mending
	m.hopeless = 0
	l.forgetWounds(func(w *wound) bool { return w.index <= l.store.base() })
	for _, w := range m.wounds[:min(len(m.wounds), mendWindow)] {
		if w.mended {
			continue
		}
		if w.since.IsZero() {
			w.since = l.now
		}
		l.fetch(w)
		switch age := l.now.Sub(w.since); {
		case w.index > l.commit:
			if l.Leads() && age > l.cfg.ElectionTimeout {
				l.raise(l.state.Term + 1)
			}
		case age < patience*l.cfg.ElectionTimeout:
		case w.index <= l.cfg.Host.Executed():
			// Only a lagging follower could want it, and that one can have a checkpoint.
			l.store.compact(min(w.index, l.store.firstHot()-1))
		default:
			m.hopeless = max(m.hopeless, w.index)
		}
	}
}

// fetch asks the next replica in turn for its copy.
func (l *raftLog) fetch(w *wound) {
	turn := w.turn % (len(l.peers) + 1)
	w.turn++
	if turn == 0 {
		l.lookUp(l.cfg.Self, w.index)
		return
	}
	l.send(l.peers[turn-1], wire.KindFetch, wire.Peer{Index: w.index, Term: w.record.Term}, nil)
}

func (l *raftLog) onFetch(p *peer, w wire.Peer) {
	// Only a member's address is known to be its own, and a copy is far larger than a fetch.
	if _, member := l.members.Find(p.id); !member || w.Index <= l.store.base() || l.store.term(w.Index) != w.Term {
		return
	}
	if e := l.store.hot(w.Index); e != nil {
		l.sendCopy(p, e.record(l.cfg.Log), join(e.Spans))
		return
	}
	l.lookUp(p.id, w.Index)
}

func (l *raftLog) lookUp(to uint16, index uint64) {
	m, cfg := &l.mending, &l.cfg
	if m.lookups >= maxLookups {
		return
	}
	m.lookups++
	cfg.Runner.Go(func() {
		// A damaged copy still counts towards a majority, and the checksum judges the result.
		record, payload, _ := cfg.Flash.Read(cfg.Log, index)
		m.mu.Lock()
		m.found = append(m.found, lookup{to, record, payload})
		m.mu.Unlock()
		cfg.Host.Wake()
	})
}

// collectCopies takes finished lookups, and writes mended entries.
func (l *raftLog) collectCopies() {
	m := &l.mending
	if m.lookups > 0 {
		m.mu.Lock()
		found := m.found
		m.found = nil
		m.mu.Unlock()
		m.lookups -= len(found)
		for _, f := range found {
			if w := l.wound(f.record.Index); f.to == l.cfg.Self && w != nil {
				w.transcript(f.to).payload = f.payload
				l.judge(w)
			} else if p := l.peer(f.to); p != nil && f.payload != nil {
				l.sendCopy(p, f.record, f.payload)
			}
		}
	}
	m.writing = false
	if len(m.wounds) > 0 {
		l.forgetWounds(l.heal)
	}
}

func (l *raftLog) sendCopy(p *peer, r flash.Record, payload []byte) {
	var spans []nvm.Span
	for chunk := range slices.Chunk(payload, wire.MaxChunk(l.cfg.MTU)) {
		spans = append(spans, nvm.Span{Data: chunk})
	}
	l.sendChunks(p, wire.KindCopy, wire.Peer{Index: r.Index, Term: r.Term, Chunks: 1}, spans)
}

func (l *raftLog) onCopy(p *peer, c wire.Peer, chunk []byte) {
	w := l.wound(c.Index)
	if w == nil || w.mended || w.record.Term != c.Term || c.Chunks == 0 {
		return
	}
	l.mending.fetched += uint64(len(chunk))
	t := w.transcript(p.id)
	if len(t.chunks) != int(c.Chunks) {
		t.chunks = make([][]byte, c.Chunks)
	}
	t.chunks[c.Chunk] = append([]byte{}, chunk...)
	if !slices.ContainsFunc(t.chunks, func(chunk []byte) bool { return chunk == nil }) {
		t.payload, t.chunks = slices.Concat(t.chunks...), nil
		l.judge(w)
	}
}

func (w *wound) transcript(from uint16) *transcript {
	for _, t := range w.copies {
		if t.from == from {
			return t
		}
	}
	w.copies = append(w.copies, &transcript{from: from})
	return w.copies[len(w.copies)-1]
}

// judge looks for a sound payload among a wound's copies.
func (l *raftLog) judge(w *wound) {
	var copies [][]byte
	for _, t := range w.copies {
		if len(t.payload) == int(w.record.Size) {
			copies = append(copies, t.payload)
		}
	}
	if len(copies) >= 3 {
		copies = append(copies, majority(copies))
	}
	for _, payload := range copies {
		if host.Checksum(0, payload) == w.record.Sum {
			w.good, w.mended, w.copies = payload, true, nil
			return
		}
	}
	if w.turn <= len(l.peers) {
		l.fetch(w) // the first round need not wait for ticks
	}
}

// majority sets each bit as most of the copies have it.
func majority(copies [][]byte) []byte {
	voted := make([]byte, len(copies[0]))
	for i := range voted {
		for bit := range 8 {
			ones := 0
			for _, c := range copies {
				ones += int(c[i] >> bit & 1)
			}
			if 2*ones > len(copies) {
				voted[i] |= 1 << bit
			}
		}
	}
	return voted
}

// heal stores a mended payload, and reports whether the wound is closed.
func (l *raftLog) heal(w *wound) bool {
	if !w.mended {
		return false
	}
	if w.ticket == 0 {
		e := l.store.hot(w.index)
		if e != nil {
			e.Spans = split(w.good, wire.MaxChunk(l.cfg.MTU))
		}
		// An entry that is still to be drained takes the good payload with it.
		if e == nil || e.ticket != 0 {
			l.mending.writing = true
			w.ticket, _ = l.cfg.Flash.Mend(w.record, w.good)
			return false
		}
	}
	if l.cfg.Flash.Durable() < w.ticket {
		l.mending.writing = true
		return false
	}
	l.cfg.Logger.Info("entry mended", "index", w.index, "bytes", len(w.good))
	l.mending.mended++
	for i, c := range l.changes {
		if c.Index == w.index {
			l.changes[i] = changeOf(w.index, w.good)
		}
	}
	l.commitChanges()
	return true
}
