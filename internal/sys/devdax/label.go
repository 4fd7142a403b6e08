package devdax

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/nvm"
)

// A device has no name of its own, and its number can change at a reboot. So it
// says whose it is, and is never written unless it does.
//
//	page 0, 1  the label, twice: a frame whose body is cluster u64 | replica u16
//	2 MiB      scratch for the self-test, which must not touch the rings
//	128 MiB    what an nvm file would hold
const (
	labelSize  = 64
	scratchAt  = 2 << 20
	contentsAt = 128 << 20
	// leastContents is the part of an nvm file before its arena, which has the headers.
	leastContents = 2 << 20
)

var (
	frame    = host.Frame{Magic: "EYEWLDAX", Version: 1}
	labelsAt = [...]int{0, host.PageSize}
)

// Owner is the replica that a device belongs to.
type Owner struct {
	Cluster uint64
	Replica uint16
}

func (o Owner) bytes() []byte {
	return binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint64(nil, o.Cluster), o.Replica)
}

// unlabelled is the refusal of a device that is nobody's, as far as Eyewall can tell.
type unlabelled string

func (path unlabelled) Error() string {
	return string(path) + ` has not been formatted for a replica; run "eyewall nvm format --dir FOLDER"`
}

func (unlabelled) Is(target error) bool { return target == host.ErrForeign }

// checkLabel returns nil if the device is the owner's. Either copy is enough.
func (m *Mapping) checkLabel(owner Owner) error {
	var found []byte
	for _, at := range labelsAt {
		switch body, err := frame.Get(m.mem[at : at+host.PageSize]); {
		case errors.Is(err, host.ErrNewerFormat):
			return fmt.Errorf("%s: %w", m.path, err)
		case err == nil && len(body) == len(owner.bytes()):
			found = body
		}
	}
	switch {
	case found == nil:
		return unlabelled(m.path)
	case !bytes.Equal(found, owner.bytes()):
		return fmt.Errorf("%s %w: replica %d of cluster %s; the numbers of DAX devices can change at a reboot", m.path, host.ErrForeign,
			binary.LittleEndian.Uint16(found[8:]), config.FormatID(binary.LittleEndian.Uint64(found)))
	}
	return nil
}

// ErrNotBlank is Format's refusal of a device that holds something.
var ErrNotBlank = errors.New("it is not blank")

// Format gives the whole device to a replica, and reports false if it was that replica's
// already, whose contents are then kept. Without erase it takes only a device of zeros.
func (d Device) Format(ctx context.Context, owner Owner, erase bool, p nvm.Persister) (formatted bool, err error) {
	m, err := d.mapAll()
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	refusal := m.checkLabel(owner)
	_, nobodys := errors.AsType[unlabelled](refusal)
	switch {
	case refusal == nil:
	case erase:
	case !nobodys:
		return false, fmt.Errorf("%w; %w", refusal, ErrNotBlank)
	default:
		if err := m.checkBlank(ctx); err != nil {
			return false, err
		}
	}
	if refusal != nil {
		// Clear the old label before the old rings, and write the new label last. A crash then never leaves
		// a valid label over another replica's rings.
		for _, part := range [][]byte{m.mem[:scratchAt], m.Contents()[:leastContents]} {
			clear(part)
			p.Flush(part)
			p.Fence()
		}
	}
	m.writeLabel(owner, p)
	return refusal != nil, nil
}

// writeLabel writes each copy that is not right already.
func (m *Mapping) writeLabel(owner Owner, p nvm.Persister) {
	label := make([]byte, labelSize)
	frame.Put(label, owner.bytes())
	for _, at := range labelsAt {
		if stored := m.mem[at : at+labelSize]; !bytes.Equal(stored, label) {
			copy(stored, label)
			p.Flush(stored)
			p.Fence()
		}
	}
}

func (m *Mapping) checkBlank(ctx context.Context) error {
	zeros, at := make([]byte, 1<<20), 0
	for part := range slices.Chunk(m.mem, len(zeros)) {
		if !bytes.Equal(part, zeros[:len(part)]) {
			return fmt.Errorf("%s has data %d MiB from its start: %w", m.path, at>>20, ErrNotBlank)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		at += len(part)
	}
	return nil
}
