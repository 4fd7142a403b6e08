// Package mend finds a good payload for each entry that is damaged on this replica.
//
// A damaged entry keeps its place, its term and its checksum, so Raft goes on as before.
// If damage were taken for the end of the log, acknowledged entries would be lost. The
// payload is fetched from one source after another, this replica's flashlog first, until a
// copy or the bitwise majority of three or more matches the checksum.
//
// A Mender owns the list of damaged entries and the copies that have come. It runs on the
// log's lane, and says what to fetch; the caller reads and sends. Only a payload that matches
// the checksum comes out, and an entry counts as damaged until that payload is stored.
package mend

import (
	"cmp"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
)

const (
	// maxDamaged bounds the list. It keeps the oldest entries; the others are found again later.
	maxDamaged = 4096
	// window is how many of them are fetched at a time.
	window = 8
	// giveUpTimeouts is the number of election timeouts after which a checkpoint is the better hope.
	giveUpTimeouts = 4
)

// Mender is ready to use as its zero value.
type Mender struct {
	// damaged is ordered by index.
	damaged []*entry
	// unmendable is the highest entry that is committed, unexecuted and given up on, or 0.
	unmendable uint64
	writing    bool
	// mended counts entries, and fetched the bytes that peers sent for them.
	mended, fetched uint64
}

// Fetch asks for one copy of an entry.
type Fetch struct {
	Index, Term uint64
	// Source is 0 for this replica's flashlog, and n for its nth peer.
	Source int
}

// Fallback is what to do about an entry for which no good copy has come in time.
type Fallback int

const (
	// KeepTrying asks for nothing but the fetch.
	KeepTrying Fallback = iota
	// StepDown is for an uncommitted entry, which no other replica may have. A leader
	// can neither send it nor drop it, so it must let another lead.
	StepDown
	// Compact is for an executed entry. Only a lagging follower could want it, and with
	// the entry trimmed that follower takes a checkpoint.
	Compact
)

// Attempt is one tick's work for one entry.
type Attempt struct {
	Fetch
	Fallback Fallback
}

// Log is what Tick needs to know of the log.
type Log struct {
	Base, Commit, Executed uint64
	Peers                  int
	ElectionTimeout        time.Duration
}

// Repair is a good payload that has been stored.
type Repair struct {
	Index   uint64
	Payload []byte
}

func (m *Mender) search(index uint64) (int, bool) {
	return slices.BinarySearchFunc(m.damaged, index, func(e *entry, index uint64) int { return cmp.Compare(e.record.Index, index) })
}

func (m *Mender) find(index uint64) *entry {
	if at, ok := m.search(index); ok {
		return m.damaged[at]
	}
	return nil
}

// Add starts to mend the entry that a record describes, unless that is under way.
func (m *Mender) Add(r flash.Record) {
	if at, known := m.search(r.Index); !known {
		m.damaged = slices.Insert(m.damaged, at, &entry{record: r})
		m.damaged = m.damaged[:min(len(m.damaged), maxDamaged)]
	}
}

// Has reports whether an entry is being mended.
func (m *Mender) Has(index uint64) bool { return len(m.damaged) > 0 && m.find(index) != nil }

// HasAfter reports whether any entry after index is.
func (m *Mender) HasAfter(index uint64) bool {
	return len(m.damaged) > 0 && m.damaged[len(m.damaged)-1].record.Index > index
}

// Truncate forgets the entries from index on, which a new leader has replaced.
func (m *Mender) Truncate(index uint64) {
	m.damaged = slices.DeleteFunc(m.damaged, func(e *entry) bool { return e.record.Index >= index })
}

// Tick returns the next attempt for each of the oldest damaged entries.
func (m *Mender) Tick(now time.Time, log Log) (attempts []Attempt) {
	m.unmendable = 0
	m.damaged = slices.DeleteFunc(m.damaged, func(e *entry) bool { return e.record.Index <= log.Base })
	for _, e := range m.damaged[:min(len(m.damaged), window)] {
		if e.found {
			continue
		}
		if e.since.IsZero() {
			e.since = now
		}
		a := Attempt{Fetch: e.nextFetch(log.Peers)}
		switch age := now.Sub(e.since); {
		case a.Index > log.Commit:
			if age > log.ElectionTimeout {
				a.Fallback = StepDown
			}
		case age < giveUpTimeouts*log.ElectionTimeout:
		case a.Index <= log.Executed:
			a.Fallback = Compact
		default:
			m.unmendable = a.Index
		}
		attempts = append(attempts, a)
	}
	return attempts
}

// AddCopy takes a whole copy of an entry. If that is no good, it may return a fetch to make at once.
func (m *Mender) AddCopy(from uint16, index uint64, payload []byte, peers int) (next Fetch, ok bool) {
	e := m.find(index)
	if e == nil {
		return Fetch{}, false
	}
	e.copyFrom(from).payload = payload
	// The first pass over the sources does not wait for ticks.
	if e.choose() || e.fetches > peers {
		return Fetch{}, false
	}
	return e.nextFetch(peers), true
}

// AddChunk is AddCopy for one datagram of a peer's copy.
func (m *Mender) AddChunk(from uint16, w *wire.Peer, chunk []byte, peers int) (next Fetch, ok bool) {
	e := m.find(w.Index)
	if e == nil || e.found || e.record.Term != w.Term || w.Chunks == 0 {
		return Fetch{}, false
	}
	m.fetched += uint64(len(chunk))
	if payload, whole := e.copyFrom(from).addChunk(w, chunk); whole {
		return m.AddCopy(from, w.Index, payload, peers)
	}
	return Fetch{}, false
}

// Idle reports whether Store would do nothing.
func (m *Mender) Idle() bool { return len(m.damaged) == 0 && !m.writing }

// Store passes each good payload to rewrite, which behaves as storage.Store.Rewrite does.
// It returns the entries that are now mended, given the flashlog's durable ticket.
func (m *Mender) Store(rewrite func(flash.Record, []byte) (ticket uint64, needsWrite bool), durable uint64) (done []Repair) {
	m.writing = false
	m.damaged = slices.DeleteFunc(m.damaged, func(e *entry) bool {
		if !e.found {
			return false
		}
		waits := durable < e.ticket
		if e.ticket == 0 {
			e.ticket, waits = rewrite(e.record, e.good)
		}
		if waits {
			m.writing = true
			return false
		}
		m.mended++
		done = append(done, Repair{e.record.Index, e.good})
		return true
	})
	return done
}

// Writing reports whether a good payload waits for the flashlog.
func (m *Mender) Writing() bool { return m.writing }

// Unmendable returns an entry that the state machine can get past only with a checkpoint, or 0.
func (m *Mender) Unmendable() uint64 { return m.unmendable }

// Counts returns how many entries are damaged now, how many were mended, and the bytes fetched for them.
func (m *Mender) Counts() (damaged int, mended, fetched uint64) {
	return len(m.damaged), m.mended, m.fetched
}
