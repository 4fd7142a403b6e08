package simdisk

import (
	"bytes"
	"math/rand/v2"
	"unsafe"
)

const (
	lineSize = 64
	wordSize = 8 // the largest store that cannot tear
)

// NVM is persistent memory behind a processor's cache, and its nvm.Persister.
// Only a line that was flushed and then fenced is sure to outlive the power. It
// is for one thread. A step is a Flush or a Fence.
type NVM struct {
	// OnCut, if set, is called when CutAfter strikes: the place to Trip the same
	// machine's Disk.
	OnCut func()

	rand    *rand.Rand
	mem     []byte // as the processor sees it
	media   []byte
	flushed []line // since the last fence
	// touched lists the lines that were ever flushed, for FlipRandom.
	touched []int
	seen    []bool
	down    bool
	cutIn   int
}

type line struct {
	at   int
	data [lineSize]byte
}

// NewNVM returns size zero bytes; size is a multiple of 4096.
func NewNVM(seed uint64, size int) *NVM {
	return &NVM{rand: newRand(seed), mem: make([]byte, size), media: make([]byte, size), seen: make([]bool, size/lineSize)}
}

// Bytes returns the memory. The slice is the same for the NVM's whole life.
func (n *NVM) Bytes() []byte { return n.mem }

// Flush implements nvm.Persister.
func (n *NVM) Flush(b []byte) {
	if len(b) == 0 || !n.step() {
		return
	}
	start := int(uintptr(unsafe.Pointer(&b[0])) - uintptr(unsafe.Pointer(&n.mem[0])))
	for at := start / lineSize * lineSize; at < start+len(b); at += lineSize {
		n.flushed = append(n.flushed, line{at, [lineSize]byte(n.mem[at:])})
		if !n.seen[at/lineSize] && [lineSize]byte(n.mem[at:]) != [lineSize]byte{} {
			n.seen[at/lineSize], n.touched = true, append(n.touched, at)
		}
	}
}

// Fence implements nvm.Persister.
func (n *NVM) Fence() {
	if !n.step() {
		return
	}
	for i := range n.flushed {
		copy(n.media[n.flushed[i].at:], n.flushed[i].data[:])
	}
	n.flushed = n.flushed[:0]
}

func (n *NVM) step() (alive bool) {
	if n.cutIn--; n.cutIn == 0 && !n.down {
		if n.Trip(); n.OnCut != nil {
			n.OnCut()
		}
	}
	return !n.down
}

// CutAfter cuts the power just before the nth step from now. 0 disarms it. The
// program runs on, but nothing more reaches the media: once Down, the caller must
// disregard all that it does.
func (n *NVM) CutAfter(steps int) { n.cutIn = steps }

// Down reports whether the power has been cut and PowerCut not yet called.
func (n *NVM) Down() bool { return n.down }

// Trip cuts the power now. A line that is flushed but not fenced, or merely
// dirty, since the cache may have evicted it, is kept, lost or torn.
func (n *NVM) Trip() {
	if n.down {
		return
	}
	n.down = true
	odds := []int{0, 2, 2, 3, 4}[n.rand.IntN(5)] // in 4, that a line gets there
	for i := range n.flushed {
		n.settle(n.flushed[i].at, n.flushed[i].data[:], odds)
	}
	n.flushed = n.flushed[:0]
	for page := 0; page < len(n.mem); page += pageSize {
		if bytes.Equal(n.mem[page:][:pageSize], n.media[page:][:pageSize]) {
			continue
		}
		for at := page; at < page+pageSize; at += lineSize {
			if cached := n.mem[at:][:lineSize]; !bytes.Equal(cached, n.media[at:][:lineSize]) {
				n.settle(at, cached, odds/2+n.rand.IntN(2)*(odds-odds/2))
			}
		}
	}
}

func (n *NVM) settle(at int, data []byte, odds int) {
	if n.rand.IntN(4) >= odds {
		return
	}
	torn := odds < 4 && n.rand.IntN(4) == 0
	for w := 0; w < lineSize; w += wordSize {
		if !torn || n.rand.IntN(2) == 0 {
			copy(n.media[at+w:], data[w:w+wordSize])
		}
	}
}

// PowerCut cuts the power, if it is still on, and brings it back. A process
// crash needs no call: memory and cache outlive it.
func (n *NVM) PowerCut() {
	n.Trip()
	copy(n.mem, n.media)
	n.down, n.cutIn = false, 0
}

// FlipBit flips one bit, in the media and in the cache.
func (n *NVM) FlipBit(bit int) {
	n.mem[bit/8] ^= 1 << (bit % 8)
	n.media[bit/8] ^= 1 << (bit % 8)
}

// FlipRandom flips a bit in a line that has held flushed data, and returns it, or -1.
func (n *NVM) FlipRandom() (bit int) {
	if len(n.touched) == 0 {
		return -1
	}
	bit = n.touched[n.rand.IntN(len(n.touched))]*8 + n.rand.IntN(lineSize*8)
	n.FlipBit(bit)
	return bit
}

// Restore replaces the content, as a rollback does, and brings the power back.
// Nil wipes it, as a reboot does to tmpfs.
func (n *NVM) Restore(image []byte) {
	clear(n.mem[copy(n.mem, image):])
	copy(n.media, n.mem)
	n.flushed, n.down, n.cutIn = n.flushed[:0], false, 0
}
