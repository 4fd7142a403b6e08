package nvm

import (
	"errors"
	"fmt"
	"io"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

// The annex is whatever the file has after the arena. It holds rings that share that arena, and that
// are made and cleared one by one while the others are in use. Each takes AnnexRingSize bytes:
//
//	page 0     label | head | tail hint, a cache line each
//	page 1     label | head
//	page 2...  its slots, then all of them again
//
// A label is a frame, whose body is
//
//	the file's epoch u64 | the ring's epoch u64 | slots u32 | owner u16
//
// so Format voids every label without touching it.
const (
	annexSlots = 256
	// AnnexRingSize is the room that a file needs, after Layout.Size, for each ring of its annex.
	AnnexRingSize = 2*pageSize + 2*annexSlots*slotSize
	labelSize     = 22
)

// ErrVacant marks a ring of the annex that is unused, or has no readable label.
var ErrVacant = errors.New("nvm: that ring of the annex is vacant")

var labelFrame = host.Frame{Magic: "EYEWANNX", Version: 1}

type label struct {
	fileEpoch, epoch uint64
	slots            int
	owner            uint16
}

// annex is the place of one ring.
type annex struct {
	file       header
	mem, arena []byte
}

func findAnnex(mem []byte, n int) (annex, error) {
	h, _, err := readHeader(mem)
	if err != nil {
		return annex{}, fmt.Errorf("nvm: %w", err)
	}
	at := h.size() + n*AnnexRingSize
	if n < 0 || !h.ready || at+AnnexRingSize > len(mem) {
		return annex{}, io.EOF
	}
	return annex{file: h, mem: mem[at:][:AnnexRingSize], arena: mem[h.arenaAt():h.size():h.size()]}, nil
}

func (a annex) ring(l label, p Persister) *Ring {
	r := &Ring{
		persist: p, arena: a.arena, hint: a.mem[2*lineSize:][:markSize],
		mask: uint32(l.slots - 1), seed: host.Checksum(0, le.AppendUint64(nil, l.epoch)),
	}
	for c := range 2 {
		r.heads[c] = a.mem[c*pageSize+lineSize:][:markSize]
		r.slots[c] = a.mem[2*pageSize+c*annexSlots*slotSize:][:annexSlots*slotSize]
	}
	return r
}

// putLabels writes both copies, or clears them if body is nil.
func (a annex) putLabels(body []byte, p Persister) {
	for c := range 2 {
		line := a.mem[c*pageSize:][:lineSize]
		if clear(line); body != nil {
			labelFrame.Put(line, body)
		}
		p.Flush(line)
	}
	p.Fence()
}

// readLabel returns a good copy and the number of bad ones.
func (a annex) readLabel() (l label, bad int, err error) {
	for c := range 2 {
		body, err := labelFrame.Get(a.mem[c*pageSize:][:lineSize])
		if errors.Is(err, host.ErrNewerFormat) {
			return label{}, 0, fmt.Errorf("nvm: %w", err)
		}
		if len(body) != labelSize || le.Uint64(body) != a.file.epoch {
			bad++
			continue
		}
		l = label{fileEpoch: le.Uint64(body), epoch: le.Uint64(body[8:]), slots: int(le.Uint32(body[16:])), owner: le.Uint16(body[20:])}
	}
	if bad == 2 || l.slots < 2 || l.slots > annexSlots || l.slots&(l.slots-1) != 0 {
		return label{}, 0, ErrVacant
	}
	return l, bad, nil
}

// FormatAnnex makes ring n of a formatted file's annex empty, and labels it with an owner and an epoch
// of the caller's choice. The ring is as long as the file's others, but at most 256 slots. It fails
// with io.EOF if the file has no room for that ring.
func FormatAnnex(mem []byte, n int, owner uint16, epoch uint64, p Persister) (*Ring, error) {
	a, err := findAnnex(mem, n)
	if err != nil {
		return nil, err
	}
	l := label{fileEpoch: a.file.epoch, epoch: epoch, slots: min(a.file.slots, annexSlots), owner: owner}
	a.putLabels(nil, p)
	r := a.ring(l, p)
	r.wipe()
	p.Fence()
	body := le.AppendUint64(le.AppendUint64(nil, l.fileEpoch), l.epoch)
	a.putLabels(le.AppendUint16(le.AppendUint32(body, uint32(l.slots)), l.owner), p)
	return r, nil
}

// ClearAnnex durably forgets ring n of the annex. Only then may the buffers that it points to be reused.
func ClearAnnex(mem []byte, n int, p Persister) error {
	a, err := findAnnex(mem, n)
	if err == nil {
		a.putLabels(nil, p)
	}
	return err
}

// RecoverAnnex is Recover for ring n of the annex, and also returns its owner. It fails with io.EOF past
// the last ring, or with ErrVacant.
func RecoverAnnex(mem []byte, n int) (owner uint16, found Recovered, err error) {
	a, err := findAnnex(mem, n)
	if err != nil {
		return 0, Recovered{}, err
	}
	l, bad, err := a.readLabel()
	if err != nil {
		return 0, Recovered{}, err
	}
	log, mended := a.ring(l, nil).recover()
	return l.owner, Recovered{Epoch: l.epoch, Mended: bad + mended, Logs: []RecoveredLog{log}}, nil
}
