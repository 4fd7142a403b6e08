// Package spare stores a second copy of part of a file, from which the original can be mended. The
// copy is a row of 512-byte sectors, each with its own checksum, so damage to the copy costs only the
// sectors that it hits:
//
//	CRC32C of the rest u32 | version u16 | length u16 | offset in the original u64 | data, padded with zeros
//
// Most copies are not synced: a torn one merely counts as damaged, and is written again. The package
// keeps no state, and its caller must not use one path from two threads.
package spare

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

const (
	version    = 1
	sectorSize = 512
	headerSize = 16
	dataSize   = sectorSize - headerSize
	maxOffset  = 1 << 40
)

// Sector is some of the original's bytes.
type Sector struct {
	Offset int64
	Data   []byte
}

func (c Sector) end() int64 { return c.Offset + int64(len(c.Data)) }

// Copy is what could be read of a spare.
type Copy struct {
	Sectors []Sector
	Damaged bool // some sector failed its checksum
}

// Write replaces the spare at path with a part of the original.
func Write(path string, part *io.SectionReader) error {
	temp := path + durable.TempSuffix
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(stream(f, part), f.Close()); err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return os.Rename(temp, path)
}

// WriteSynced is Write for a copy that must outlast a power cut.
func WriteSynced(path string, part *io.SectionReader) error {
	return durable.Replace(path, func(w io.Writer) error { return stream(w, part) })
}

// Extend durably adds a part of the original to the spare at path, which must end where that begins.
func Extend(path string, offset int64, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = f.Write(encode(nil, offset, data))
	return errors.Join(err, f.Sync(), f.Close())
}

// stream encodes a part through a small buffer, since the part may be a whole table.
func stream(w io.Writer, part *io.SectionReader) error {
	const span = 512 * dataSize
	_, offset, size := part.Outer()
	data := make([]byte, min(size, span))
	var sectors []byte
	for done := int64(0); done < size; done += span {
		data = data[:min(size-done, span)]
		if _, err := io.ReadFull(part, data); err != nil {
			return err
		}
		sectors = encode(sectors, offset+done, data)
		if _, err := w.Write(sectors); err != nil {
			return err
		}
	}
	return nil
}

// encode returns the sectors for data, and reuses the memory of file for them.
func encode(file []byte, offset int64, data []byte) []byte {
	file = append(file[:0], make([]byte, (len(data)+dataSize-1)/dataSize*sectorSize)...)
	for sector := range slices.Chunk(file, sectorSize) {
		n := copy(sector[headerSize:], data)
		binary.LittleEndian.PutUint16(sector[4:], version)
		binary.LittleEndian.PutUint16(sector[6:], uint16(n))
		binary.LittleEndian.PutUint64(sector[8:], uint64(offset))
		binary.LittleEndian.PutUint32(sector, host.Checksum(0, sector[4:]))
		data, offset = data[n:], offset+int64(n)
	}
	return file
}

// Read returns the good sectors of the spare at path. A missing spare has none.
func Read(path string) (Copy, error) {
	file, err := os.ReadFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return Copy{}, nil
	case errors.Is(err, syscall.EIO):
		return Copy{Damaged: true}, nil
	case err != nil:
		return Copy{}, err
	}
	c, err := decode(file)
	if err != nil {
		return c, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

// Covers reports whether the spare at path is undamaged and holds all of the original
// from one offset to another. Unlike Read, it holds little at a time.
func Covers(path string, from, to int64) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	r, sector := bufio.NewReaderSize(f, 128*sectorSize), make([]byte, sectorSize)
	for {
		if _, err := io.ReadFull(r, sector); err != nil {
			return errors.Is(err, io.EOF) && from == to
		}
		v, n, offset := header(sector)
		if !intact(sector) || v > version || n > dataSize || offset != uint64(from) {
			return false
		}
		from += int64(n)
	}
}

func header(sector []byte) (version, length uint16, offset uint64) {
	return binary.LittleEndian.Uint16(sector[4:]), binary.LittleEndian.Uint16(sector[6:]), binary.LittleEndian.Uint64(sector[8:])
}

func decode(file []byte) (Copy, error) {
	var c Copy
	for sector := range slices.Chunk(file, sectorSize) {
		if !intact(sector) {
			if c.Damaged = true; !correct(sector) {
				continue
			}
		}
		v, n, offset := header(sector)
		if v > version {
			return Copy{}, fmt.Errorf("format %d: %w", v, host.ErrNewerFormat)
		}
		if n > dataSize || offset > maxOffset || int64(offset) < c.End() {
			c.Damaged = true
			continue
		}
		c.Sectors = append(c.Sectors, Sector{int64(offset), sector[headerSize:][:n]})
	}
	return c, nil
}

func intact(sector []byte) bool {
	return len(sector) == sectorSize && binary.LittleEndian.Uint32(sector) == host.Checksum(0, sector[4:])
}

// correct undoes one flipped bit. A wrong guess does no harm: whatever RocksDB
// reads is checked again by its own checksums before it is restored.
func correct(sector []byte) bool {
	for bit := range 8 * len(sector) {
		sector[bit/8] ^= 1 << (bit % 8)
		if intact(sector) {
			return true
		}
		sector[bit/8] ^= 1 << (bit % 8)
	}
	return false
}

// End returns the offset after the last byte that the copy has.
func (c Copy) End() int64 {
	if len(c.Sectors) == 0 {
		return 0
	}
	return c.Sectors[len(c.Sectors)-1].end()
}

// Overlay puts the copy's bytes over p, which stands for the original at offset.
func (c Copy) Overlay(p []byte, offset int64) {
	for _, sector := range c.Sectors {
		if from := max(offset, sector.Offset); from < min(offset+int64(len(p)), sector.end()) {
			copy(p[from-offset:], sector.Data[from-sector.Offset:])
		}
	}
}

// Over returns the original as it would be after Restore. Bytes that neither
// has read as zeros.
func (c Copy) Over(original io.ReaderAt) io.ReaderAt { return overlaid{c, original} }

type overlaid struct {
	spare    Copy
	original io.ReaderAt
}

func (o overlaid) ReadAt(p []byte, offset int64) (int, error) {
	n, _ := o.original.ReadAt(p, offset) // the caller's checksums judge the result
	clear(p[n:])
	o.spare.Overlay(p, offset)
	return len(p), nil
}

// Restore durably rewrites, in place, whatever differs from the copy. It reports
// whether anything did.
func (c Copy) Restore(path string) (changed bool, err error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	found := make([]byte, dataSize)
	for _, sector := range c.Sectors {
		if n, _ := f.ReadAt(found[:len(sector.Data)], sector.Offset); bytes.Equal(found[:n], sector.Data) {
			continue
		}
		changed = true
		if _, err := f.WriteAt(sector.Data, sector.Offset); err != nil {
			return true, err
		}
	}
	if changed {
		err = f.Sync()
	}
	return changed, err
}
