package storage

import (
	"errors"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/nvm"
)

// journal is the queue of entries on their way to the flashlog, oldest first. An entry
// that a later leader has replaced stays in it: both levels are append-only, and
// recovery lets the later record of an index win.
type journal struct {
	log   int
	ring  *nvm.Ring
	flash flash.Log

	entries []*Entry
	// Of these, the first inRing are in the ring, and the first inSegment have been
	// copied into a segment that the flashlog is yet to write.
	inRing, inSegment int
	// drained counts the entries that have left the queue.
	drained uint64

	// movedAt is when the queue was last seen to be empty or to move, and drainedThen its count then.
	movedAt     time.Time
	drainedThen uint64
}

func (j *journal) add(e *Entry) {
	e.refs++
	j.entries = append(j.entries, e)
}

// advance frees what the flashlog has written, and moves the rest of the first n entries on.
func (j *journal) advance(n int, p *pool) {
	if len(j.entries) == 0 {
		return
	}
	n -= j.retire(p)
	if j.ring != nil {
		for ; j.inRing < n; j.inRing++ {
			e := j.entries[j.inRing]
			if !j.ring.Append(nvm.Slot{Index: e.Index, Term: e.Term, Commit: e.commit, Sum: e.Sum, Flags: e.Flags}, e.owned) {
				break
			}
		}
		// Recovery replays the ring over the flashlog, so an entry that skipped the ring would be lost.
		n = j.inRing
	}
	for ; j.inSegment < n; j.inSegment++ {
		e := j.entries[j.inSegment]
		ticket, ok := j.flash.Append(e.Record(j.log), e.Spans)
		if !ok {
			break
		}
		e.ticket = ticket
	}
}

// retire removes the entries that the flashlog has written, and returns how many they were.
func (j *journal) retire(p *pool) (n int) {
	for durable := j.flash.Durable(); n < j.inSegment && j.entries[n].ticket <= durable; {
		n++
	}
	if n == 0 {
		return 0
	}
	if j.ring != nil {
		// The slots go before their buffers, or recovery would follow them into other packets.
		j.ring.Release(n)
		j.inRing -= n
	}
	for _, e := range j.entries[:n] {
		e.drained = true
		p.unref(e)
	}
	j.entries, j.inSegment, j.drained = slices.Delete(j.entries, 0, n), j.inSegment-n, j.drained+uint64(n)
	return n
}

func (j *journal) check() {
	invariant.Assert(j.inRing <= len(j.entries) && j.inSegment <= len(j.entries), "the journal counts only entries that it has")
	if j.ring != nil {
		invariant.Assert(j.ring.Len() == j.inRing, "the journal knows every slot of the ring")
		invariant.Assert(j.inSegment <= j.inRing, "an entry reaches the flashlog through the ring")
	}
}

// Persist moves entries down the two levels, as far as they have room.
func (s *Store) Persist() { s.journal.advance(len(s.journal.entries), &s.pool) }

// Appended counts the calls of Append. Unlike an index, it never goes back.
func (s *Store) Appended() uint64 { return s.journal.drained + uint64(len(s.journal.entries)) }

// Durable counts those of them whose entries would survive a crash.
func (s *Store) Durable() uint64 { return s.journal.drained + uint64(s.journal.inRing) }

// Undrained returns how many entries the flashlog has yet to write.
func (s *Store) Undrained() int { return len(s.journal.entries) }

// Drain blocks until the ring is empty.
func (s *Store) Drain() error {
	for j := &s.journal; j.inRing > 0; {
		before := j.drained
		j.advance(j.inRing, &s.pool)
		if err := j.flash.Sync(); err != nil {
			return err
		}
		if j.advance(j.inRing, &s.pool); j.drained == before && j.inSegment == 0 {
			return NoRoom(j.flash)
		}
	}
	return nil
}

// NoRoom returns the error for a flashlog that refuses a record even after a sync.
func NoRoom(f flash.Log) error {
	return errors.Join(errors.New("the flashlog has no room"), f.Stalled())
}

// WatchDisk notes whether the disk keeps up. otherWork says that the log also waits for some other write.
func (s *Store) WatchDisk(now time.Time, otherWork bool) {
	j := &s.journal
	if len(j.entries) == 0 && !otherWork || j.drained != j.drainedThen || j.movedAt.IsZero() {
		j.drainedThen, j.movedAt = j.drained, now
	}
}

// Stuck returns the time since WatchDisk last saw the disk idle or making progress.
func (s *Store) Stuck(now time.Time) time.Duration { return now.Sub(s.journal.movedAt) }
