package nvm

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

// Recovered is what an nvm file held.
type Recovered struct {
	Epoch uint64
	// Mended counts the bad copies of the header, heads and slots for which the other copy was used.
	Mended int
	Logs   []RecoveredLog
}

// RecoveredLog is what one ring held.
type RecoveredLog struct {
	// Entries are in the order of their appends, up to the first unreadable slot.
	Entries []RecoveredEntry
	// Held is min(Commit, Index) of the last released slot, or 0. Slots are released once they are
	// in the flashlog, so a flashlog that ends before Held has lost entries.
	Held uint64
	// Lost says that acknowledged slots are unreadable.
	Lost bool
}

// RecoveredEntry is a slot and a copy of its payload as found. A payload that
// fails Sum is damaged, never torn.
type RecoveredEntry struct {
	Slot
	Payload []byte
}

// Recover reads what mem holds, and changes nothing. It fails with
// fs.ErrNotExist if mem was never formatted, host.ErrDamaged or host.ErrNewerFormat.
func Recover(mem []byte) (Recovered, error) {
	h, bad, err := readHeader(mem)
	if err != nil {
		return Recovered{}, fmt.Errorf("nvm: %w", err)
	}
	found := Recovered{Epoch: h.epoch, Mended: bad, Logs: make([]RecoveredLog, h.logs)}
	if !h.ready {
		return found, nil
	}
	if len(mem) < h.size() {
		return Recovered{}, fmt.Errorf("nvm: the file has %d of its %d bytes: %w", len(mem), h.size(), host.ErrDamaged)
	}
	for log := range found.Logs {
		var mended int
		found.Logs[log], mended = h.ring(mem, log, nil).recover()
		found.Mended += mended
	}
	return found, nil
}

// recover walks from the head. A slot is known to be acknowledged if the tail
// hint is past it or a later slot is valid.
//
//	valid copies  acknowledged  verdict
//	2             either        an entry
//	1             yes           an entry, mended
//	1             unknown       an entry whose append was cut short
//	0             yes           lost
//	0             unknown       the end: torn, never written, or of another lap or epoch
func (r *Ring) recover() (log RecoveredLog, mended int) {
	head, heads := r.recoverHead()
	if heads == 0 {
		return RecoveredLog{Lost: true}, 0
	}
	mended = 2 - heads
	if s, _, copies := r.read(head - 1); copies > 0 {
		log.Held = min(s.Commit, s.Index)
	}
	acknowledged := r.acknowledged(head)
	for n := range r.mask {
		s, spans, copies := r.read(head + n)
		switch {
		case copies == 0:
			log.Lost = n < acknowledged
			return log, mended
		case copies == 1 && n < acknowledged:
			mended++
		}
		log.Entries = append(log.Entries, RecoveredEntry{Slot: s, Payload: r.gather(spans)})
	}
	return log, mended
}

// recoverHead returns the later of the valid heads. They differ only after a crash within Release,
// and then either is safe: no buffer had been reused yet.
func (r *Ring) recoverHead() (head uint32, copies int) {
	for _, mark := range r.heads {
		if position, ok := r.getMark(mark); ok {
			if copies == 0 || int32(position-head) > 0 {
				head = position
			}
			copies++
		}
	}
	return head, copies
}

// acknowledged counts the slots, from head on, whose appends are known to have finished.
func (r *Ring) acknowledged(head uint32) (n uint32) {
	if tail, ok := r.getMark(r.hint); ok && tail-head <= r.mask {
		n = tail - head
	}
	for later := r.mask - 1; later > n; later-- {
		if _, _, copies := r.read(head + later); copies > 0 {
			return later
		}
	}
	return n
}

func (r *Ring) read(position uint32) (s Slot, spans []byte, copies int) {
	for side := range r.slots {
		if slot, p, ok := r.decode(side, position); ok {
			s, spans = slot, p
			copies++
		}
	}
	return s, spans, copies
}

func (r *Ring) gather(spans []byte) (payload []byte) {
	for ; len(spans) > 0; spans = spans[spanSize:] {
		payload = append(payload, r.arena[le.Uint32(spans):][:le.Uint16(spans[4:])]...)
	}
	return payload
}
