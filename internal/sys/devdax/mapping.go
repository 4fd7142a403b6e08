package devdax

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/sys/mapped"
)

// Mapping is a whole device, mapped by one process at a time.
type Mapping struct {
	path string
	mem  []byte
}

// Open maps a device that was formatted for the owner and has room for size bytes of
// contents. Any other device is host.ErrForeign, and one that is mapped already is
// oshost.ErrLocked. It writes nothing.
func (d Device) Open(owner Owner, size int) (*Mapping, error) {
	if err := d.checkRoom(size); err != nil {
		return nil, err
	}
	m, err := d.mapAll()
	if err != nil {
		return nil, err
	}
	if err := m.checkLabel(owner); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

// Room returns the size of the contents that the device can hold.
func (d Device) Room() int { return d.Size - contentsAt }

func (d Device) checkRoom(size int) error {
	if need := contentsAt + max(size, leastContents); d.Size < need {
		return fmt.Errorf("%s has %d MiB, but %d are needed", d.Path, d.Size>>20, (need-1)>>20+1)
	}
	return nil
}

// mapAll needs neither MAP_SYNC nor fsync, as no file system lies between. The device
// cannot be read, written or resized, and the kernel aligns the address for it.
func (d Device) mapAll() (*Mapping, error) {
	if err := d.checkRoom(0); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(d.Path, os.O_RDWR, 0)
	if err != nil {
		// Not wrapped: fs.ErrNotExist would mean that the contents are lost.
		return nil, errors.New(err.Error())
	}
	defer func() { _ = f.Close() }() // the mapping outlives it
	if err := mapped.Lock(f); err != nil {
		return nil, err
	}
	mem, err := unix.Mmap(int(f.Fd()), 0, d.Size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", d.Path, err)
	}
	return &Mapping{path: d.Path, mem: mem}, nil
}

// Contents returns the part that stands for an nvm file. It is valid until Close.
func (m *Mapping) Contents() []byte { return m.mem[contentsAt:] }

// Scratch returns the part that no replica uses.
func (m *Mapping) Scratch() []byte { return m.mem[scratchAt:contentsAt:contentsAt] }

// Close unmaps the device.
func (m *Mapping) Close() error { return unix.Munmap(m.mem) }
