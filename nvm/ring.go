package nvm

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

// Slot is the identity of an entry in the ring.
type Slot struct {
	Index, Term, Commit uint64
	// Sum is the CRC32C of the payload, computed by the caller.
	Sum   uint32
	Flags uint8
}

// A slot, of which only the cache lines in use are written:
//
//	0  CRC32C u32, of the rest in use, seeded with the epoch and the log
//	4  position u32 | index u64 | term u64 | commit u64
//	32 sum u32 | flags u8 | spans u8
//	38 per span: offset in the arena u32 | length u16
//
// The position counts appends, so a slot from an earlier lap of the ring is not taken for a new one.
const (
	spansAt  = 38
	spanSize = 6
	maxSpans = 64
	slotSize = (spansAt + maxSpans*spanSize + lineSize - 1) / lineSize * lineSize
)

// A mark stores a position: the head, which is the oldest slot in use, or the tail hint, below
// which every append has finished. It is one 8-byte store, which cannot tear:
//
//	position u32 | CRC32C u32 of it, seeded as a slot's
const markSize = 8

// Ring is one log's durable queue of entries whose payloads stay in the arena.
// Append and Release belong to one thread at a time; Len may be called by any.
type Ring struct {
	persist Persister
	arena   []byte
	slots   [2][]byte
	heads   [2][]byte
	hint    []byte
	mask    uint32
	seed    uint32

	head, tail atomic.Uint32
	scratch    [4]byte
}

// Len returns the number of slots in use.
func (r *Ring) Len() int {
	head := r.head.Load()
	return int(r.tail.Load() - head)
}

// Append makes an entry durable, or returns false if the ring is full. The
// payload is at most 64 spans of the arena, which the caller must hold, and
// leave unchanged, until it has released the slot.
func (r *Ring) Append(s Slot, payload []Span) bool {
	if len(payload) > maxSpans {
		panic(fmt.Sprintf("nvm: an entry of %d spans exceeds the limit of %d", len(payload), maxSpans))
	}
	// The last released slot is not reused: recovery reads Held from it.
	tail := r.tail.Load()
	if tail-r.head.Load() == r.mask {
		return false
	}
	for _, span := range payload {
		r.persist.Flush(span.Data)
	}
	r.persist.Fence() // The slot goes last: recovery trusts any payload that a valid slot points to.

	slot := r.encode(tail, s, payload)
	twin := r.slot(1, tail)[:len(slot)]
	copy(twin, slot)
	r.persist.Flush(slot)
	r.persist.Flush(twin)
	r.persist.Fence()

	// The hint lets recovery tell a destroyed slot from one that was never written. It needs no
	// fence, because it is true whenever it lands.
	r.tail.Store(tail + 1)
	r.putMark(r.hint, tail+1)
	return true
}

// Release durably forgets the n oldest slots. Only then may their buffers be reused, or recovery
// would read other packets as these entries.
func (r *Ring) Release(n int) {
	if n < 0 || n > r.Len() {
		panic(fmt.Sprintf("nvm: releasing %d slots of %d", n, r.Len()))
	}
	if n == 0 {
		return
	}
	head := r.head.Load() + uint32(n)
	r.putMark(r.heads[0], head)
	r.putMark(r.heads[1], head)
	r.persist.Fence()
	r.head.Store(head)
}

func (r *Ring) slot(side int, position uint32) []byte {
	return r.slots[side][int(position&r.mask)*slotSize:][:slotSize]
}

func (r *Ring) encode(position uint32, s Slot, payload []Span) []byte {
	b := r.slot(0, position)[:spansAt+len(payload)*spanSize]
	le.PutUint32(b[4:], position)
	le.PutUint64(b[8:], s.Index)
	le.PutUint64(b[16:], s.Term)
	le.PutUint64(b[24:], s.Commit)
	le.PutUint32(b[32:], s.Sum)
	b[36], b[37] = s.Flags, byte(len(payload))
	for i, span := range payload {
		le.PutUint32(b[spansAt+i*spanSize:], r.offset(span.Data))
		le.PutUint16(b[spansAt+i*spanSize+4:], uint16(len(span.Data)))
	}
	le.PutUint32(b, host.Checksum(r.seed, b[4:]))
	return b
}

func (r *Ring) offset(data []byte) uint32 {
	if len(data) == 0 {
		return 0
	}
	at := uintptr(unsafe.Pointer(&data[0])) - uintptr(unsafe.Pointer(&r.arena[0]))
	if at >= uintptr(len(r.arena)) {
		panic("nvm: a payload span lies outside the arena")
	}
	return uint32(at)
}

// decode returns one copy of the slot at a position and its spans, if it is valid.
func (r *Ring) decode(side int, position uint32) (s Slot, spans []byte, ok bool) {
	b := r.slot(side, position)
	if le.Uint32(b[4:]) != position || b[37] > maxSpans {
		return Slot{}, nil, false
	}
	b = b[:spansAt+int(b[37])*spanSize]
	if le.Uint32(b) != host.Checksum(r.seed, b[4:]) {
		return Slot{}, nil, false
	}
	for p := b[spansAt:]; len(p) > 0; p = p[spanSize:] {
		if int(le.Uint32(p))+int(le.Uint16(p[4:])) > len(r.arena) {
			return Slot{}, nil, false
		}
	}
	s = Slot{Index: le.Uint64(b[8:]), Term: le.Uint64(b[16:]), Commit: le.Uint64(b[24:]), Sum: le.Uint32(b[32:]), Flags: b[36]}
	return s, b[spansAt:], true
}

func (r *Ring) putMark(mark []byte, position uint32) {
	le.PutUint32(r.scratch[:], position)
	le.PutUint64(mark, uint64(position)|uint64(host.Checksum(r.seed, r.scratch[:]))<<32)
	r.persist.Flush(mark)
}

func (r *Ring) getMark(mark []byte) (position uint32, ok bool) {
	return le.Uint32(mark), le.Uint32(mark[4:]) == host.Checksum(r.seed, mark[:4])
}

// wipe invalidates every slot. A new epoch is not enough, since the caller may pick one that was
// used before.
func (r *Ring) wipe() {
	for side := range r.slots {
		for position := range r.mask + 1 {
			line := r.slot(side, position)[:lineSize]
			clear(line)
			r.persist.Flush(line)
		}
		r.putMark(r.heads[side], 0)
	}
	r.putMark(r.hint, 0)
}
