// Package nvm is the first tier of the log. It makes a Raft entry durable without copying it:
// packets are received into an arena of buffers in non-volatile memory, and each log has a ring of
// slots that point to them. Cache-line flushes make both durable. Entries later move to the
// flashlog, which frees their slots and buffers.
//
// The package owns the layout of the mapped file, and the buffers' reference counts, which are in
// ordinary memory. Any thread may use an Arena. A Ring belongs to the lane of its log. Nothing
// here starts a goroutine or reads a clock.
//
// These always hold:
//
//   - A payload is durable before the slot that points to it. So a valid slot with a bad payload
//     means damage, never an interrupted append.
//   - A buffer is not reused while a durable slot points to it. The caller sees to that, by
//     holding a reference until Ring.Release returns.
//   - Headers, heads and slots are stored twice, on different pages, so that one bad page does not
//     hide which entries were acknowledged.
//
// Misuse, such as releasing a buffer twice, panics: going on would corrupt entries.
package nvm

import (
	"fmt"
	"os" //nolint:depguard // only for the size of a page
	"sync"
	"sync/atomic"
)

// Headroom is the space at the start of a buffer where a driver may keep its own
// descriptor. A received datagram lies anywhere after it.
const Headroom = 320

// Buffer names one buffer of an arena. The zero Buffer names none.
type Buffer uint32

// Span is a run of bytes. If Buffer is set they lie in that arena buffer, and
// are valid while someone holds a reference to it; otherwise they are on the heap.
type Span struct {
	Buffer Buffer
	Data   []byte
}

// Arena is a fixed set of reference-counted packet buffers. It is safe for
// concurrent use.
type Arena struct {
	mem    []byte
	stride int
	refs   []atomic.Int32

	mu   sync.Mutex
	free []Buffer // a stack, so that a light load stays in the cache
}

// stride is the distance between buffers that hold packets of the given MTU.
func stride(mtu int) int {
	// AF_XDP puts 256 bytes before a frame, and NICs want 2 KiB for an ordinary one.
	const unit, slack = 256, 576
	return (Headroom + slack + max(mtu, 1500) + unit - 1) / unit * unit
}

// NewArena returns an arena in ordinary memory, for a user with no ring.
func NewArena(buffers, mtu int) *Arena {
	page := os.Getpagesize()
	// Large Go allocations are page-aligned, which drivers rely on.
	size := max((buffers*stride(mtu)+page-1)/page*page, 16*page)
	return newArena(make([]byte, size), buffers, mtu)
}

func newArena(mem []byte, buffers, mtu int) *Arena {
	a := &Arena{mem: mem, stride: stride(mtu), refs: make([]atomic.Int32, buffers+1), free: make([]Buffer, buffers)}
	for i := range a.free {
		a.free[i] = Buffer(buffers - i)
	}
	return a
}

// Memory returns the arena's page-aligned memory, for a driver to register.
// Buffer b starts at (b-1)*stride.
func (a *Arena) Memory() (mem []byte, stride int) { return a.mem, a.stride }

// Bytes returns the part of a buffer that follows its headroom.
func (a *Arena) Bytes(b Buffer) []byte {
	end := int(b) * a.stride
	return a.mem[end-a.stride+Headroom : end : end]
}

// Alloc fills into with free buffers, each with one reference, and returns how many it had.
func (a *Arena) Alloc(into []Buffer) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	n := min(len(into), len(a.free))
	for i := range n {
		into[i] = a.free[len(a.free)-1-i]
		a.refs[into[i]].Store(1)
	}
	a.free = a.free[:len(a.free)-n]
	return n
}

// Retain adds a reference to a buffer that the caller already holds.
func (a *Arena) Retain(b Buffer) {
	if b != 0 && a.refs[b].Add(1) <= 1 {
		panic(fmt.Sprintf("nvm: buffer %d retained while free", b))
	}
}

// Release drops a reference. The last one frees the buffer.
func (a *Arena) Release(b Buffer) {
	if b == 0 {
		return
	}
	switch left := a.refs[b].Add(-1); {
	case left < 0:
		panic(fmt.Sprintf("nvm: buffer %d released twice", b))
	case left == 0:
		a.mu.Lock()
		a.free = append(a.free, b)
		a.mu.Unlock()
	}
}

// Usage returns the number of free buffers and the total.
func (a *Arena) Usage() (free, total int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.free), len(a.refs) - 1
}
