package nvm

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

// Layout is the shape of an nvm file.
//
//	page 0, 1  header, twice
//	page 2, 3  a cache line per log with its head, twice
//	page 4     a cache line per log with its tail hint
//	page 5...  per log: its slots, then all of them again
//	2 MiB * n  the arena
//	the rest   the annex, which Size does not count
type Layout struct {
	Logs, Buffers, MTU int
	// Slots is the length of each ring, a power of two. Zero means 1024.
	Slots int
}

const (
	pageSize     = host.PageSize
	hugePageSize = 2 << 20
	headsAt      = 2 * pageSize
	hintsAt      = 4 * pageSize
	slotsAt      = 5 * pageSize
	maxLogs      = pageSize / lineSize
	maxSlots     = 1 << 16
)

var (
	le             = binary.LittleEndian
	frame          = host.Frame{Magic: "EYEWRING", Version: 1}
	errUnformatted = fmt.Errorf("never formatted: %w", fs.ErrNotExist)
)

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }

func (l Layout) header(epoch uint64) header {
	size := roundUp(l.Buffers*stride(l.MTU), pageSize)
	if size > hugePageSize {
		size = roundUp(size, hugePageSize)
	}
	return header{epoch: epoch, logs: l.Logs, slots: cmp.Or(l.Slots, 1024), arenaSize: size}
}

// Size returns the size of the file.
func (l Layout) Size() int { return l.header(0).size() }

// header describes the file. Its epoch is a number that the caller picks at each Format. It seeds
// every checksum, so that slots left by an earlier run are not valid. The header is stored in a
// frame, whose body is
//
//	epoch u64 | arena size u32 | slots u32 | logs u8 | ready u8
type header struct {
	epoch                  uint64
	arenaSize, slots, logs int
	ready                  bool // false while Format is wiping the rings
}

const headerSize = 18

func (h header) valid() bool {
	return h.logs >= 1 && h.logs <= maxLogs && h.slots >= 2 && h.slots <= maxSlots && h.slots&(h.slots-1) == 0 &&
		h.arenaSize > 0 && uint64(h.arenaSize) <= math.MaxUint32
}

func (h header) copySize() int { return roundUp(h.slots*slotSize, pageSize) }
func (h header) arenaAt() int  { return roundUp(slotsAt+2*h.logs*h.copySize(), hugePageSize) }
func (h header) size() int     { return h.arenaAt() + h.arenaSize }

// write replaces one copy after the other, so that a crash tears one at most.
func (h header) write(mem []byte, p Persister) {
	body := le.AppendUint32(le.AppendUint32(le.AppendUint64(nil, h.epoch), uint32(h.arenaSize)), uint32(h.slots))
	body = append(body, byte(h.logs), 0)
	if h.ready {
		body[headerSize-1] = 1
	}
	order := []int{0, pageSize}
	if _, err := parseHeader(mem); err == nil {
		slices.Reverse(order) // the copy that recovery relies on goes last
	}
	for _, at := range order {
		frame.Put(mem[at:at+lineSize], body)
		p.Flush(mem[at : at+lineSize])
		p.Fence()
	}
}

func parseHeader(page []byte) (header, error) {
	body, err := frame.Get(page[:pageSize])
	if err != nil {
		return header{}, err
	}
	if len(body) != headerSize {
		return header{}, host.ErrDamaged
	}
	h := header{epoch: le.Uint64(body), arenaSize: int(le.Uint32(body[8:])), slots: int(le.Uint32(body[12:])), logs: int(body[16]), ready: body[17] == 1}
	if !h.valid() {
		return header{}, host.ErrDamaged
	}
	return h, nil
}

// readHeader returns a good copy and the number of bad ones. Good copies differ
// only after a crash within write, when either describes the file truly.
func readHeader(mem []byte) (h header, bad int, err error) {
	if len(mem) < slotsAt {
		return header{}, 0, fmt.Errorf("the file has only %d bytes: %w", len(mem), host.ErrDamaged)
	}
	first, err1 := parseHeader(mem)
	second, err2 := parseHeader(mem[pageSize:])
	switch {
	case errors.Is(err1, host.ErrNewerFormat):
		return header{}, 0, err1
	case errors.Is(err2, host.ErrNewerFormat):
		return header{}, 0, err2
	case err1 == nil && err2 == nil:
		return first, 0, nil
	case err1 == nil:
		return first, 1, nil
	case err2 == nil:
		return second, 1, nil
	case [lineSize]byte(mem[pageSize:]) == [lineSize]byte{}:
		return header{}, 0, errUnformatted
	}
	return header{}, 0, fmt.Errorf("both copies of the header are unreadable: %w", host.ErrDamaged)
}

// Format makes mem an empty arena with a ring per log. If it is interrupted,
// Recover finds either all that mem held before, or the new epoch and no entries.
func Format(mem []byte, l Layout, epoch uint64, p Persister) (*Arena, []*Ring, error) {
	h := l.header(epoch)
	if !h.valid() || l.Buffers < 1 || stride(l.MTU) > math.MaxUint16 {
		return nil, nil, fmt.Errorf("nvm: layout %+v needs 1 to %d logs, a power of two from 2 to %d slots, and an arena under 4 GiB", l, maxLogs, maxSlots)
	}
	if len(mem) < h.size() {
		return nil, nil, fmt.Errorf("nvm: layout %+v needs %d bytes, but the file has %d", l, h.size(), len(mem))
	}
	if _, _, err := readHeader(mem); errors.Is(err, host.ErrNewerFormat) {
		return nil, nil, fmt.Errorf("nvm: %w", err)
	}
	h.write(mem, p)
	rings := make([]*Ring, h.logs)
	for log := range rings {
		rings[log] = h.ring(mem, log, p)
		rings[log].wipe()
	}
	p.Fence()
	h.ready = true
	h.write(mem, p)
	return newArena(rings[0].arena, l.Buffers, l.MTU), rings, nil
}

func (h header) ring(mem []byte, log int, p Persister) *Ring {
	r := &Ring{
		persist: p,
		arena:   mem[h.arenaAt():h.size():h.size()],
		hint:    mem[hintsAt+log*lineSize:][:markSize],
		mask:    uint32(h.slots - 1),
		seed:    host.Checksum(0, append(le.AppendUint64(nil, h.epoch), byte(log))),
	}
	for c := range 2 {
		r.heads[c] = mem[headsAt+c*pageSize+log*lineSize:][:markSize]
		r.slots[c] = mem[slotsAt+(2*log+c)*h.copySize():][:h.copySize()]
	}
	return r
}
