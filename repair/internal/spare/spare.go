// Package spare stores a second copy of part of a file. The copy is a row of
// chunks that stand alone, so damage to it costs only the chunks that it hits:
//
//	CRC32C of the rest u32 | version u16 | length u16 | offset in the original u64 | data, padded with zeros
//
// Most copies are not synced: a torn one is only damaged, and gets written again.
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

	"github.com/eyewall-io/eyewall/internal/durable"
	"github.com/eyewall-io/eyewall/internal/host"
)

const (
	version    = 1
	chunkSize  = 512
	headerSize = 16
	dataSize   = chunkSize - headerSize
	maxOffset  = 1 << 40
)

// Chunk is some of the original's bytes.
type Chunk struct {
	Offset int64
	Data   []byte
}

func (c Chunk) end() int64 { return c.Offset + int64(len(c.Data)) }

// Copy is what could be read of a spare.
type Copy struct {
	Chunks  []Chunk
	Damaged bool // some chunk failed its checksum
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

// stream holds little at a time, since a part may be a whole table.
func stream(w io.Writer, part *io.SectionReader) error {
	const span = 512 * dataSize
	_, offset, size := part.Outer()
	data := make([]byte, min(size, span))
	var chunks []byte
	for done := int64(0); done < size; done += span {
		data = data[:min(size-done, span)]
		if _, err := io.ReadFull(part, data); err != nil {
			return err
		}
		chunks = encode(chunks, offset+done, data)
		if _, err := w.Write(chunks); err != nil {
			return err
		}
	}
	return nil
}

// encode reuses the memory of file.
func encode(file []byte, offset int64, data []byte) []byte {
	file = append(file[:0], make([]byte, (len(data)+dataSize-1)/dataSize*chunkSize)...)
	for chunk := range slices.Chunk(file, chunkSize) {
		n := copy(chunk[headerSize:], data)
		binary.LittleEndian.PutUint16(chunk[4:], version)
		binary.LittleEndian.PutUint16(chunk[6:], uint16(n))
		binary.LittleEndian.PutUint64(chunk[8:], uint64(offset))
		binary.LittleEndian.PutUint32(chunk, host.Checksum(0, chunk[4:]))
		data, offset = data[n:], offset+int64(n)
	}
	return file
}

// Read returns the good chunks of the spare at path. A missing spare has none.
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

// Sound reports whether the spare at path is undamaged and holds all of the original
// from one offset to another. Unlike Read, it holds little at a time.
func Sound(path string, from, to int64) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	r, chunk := bufio.NewReaderSize(f, 128*chunkSize), make([]byte, chunkSize)
	for {
		if _, err := io.ReadFull(r, chunk); err != nil {
			return errors.Is(err, io.EOF) && from == to
		}
		v, n, offset := header(chunk)
		if !intact(chunk) || v > version || n > dataSize || offset != uint64(from) {
			return false
		}
		from += int64(n)
	}
}

func header(chunk []byte) (version, length uint16, offset uint64) {
	return binary.LittleEndian.Uint16(chunk[4:]), binary.LittleEndian.Uint16(chunk[6:]), binary.LittleEndian.Uint64(chunk[8:])
}

func decode(file []byte) (Copy, error) {
	var c Copy
	for chunk := range slices.Chunk(file, chunkSize) {
		if !intact(chunk) {
			if c.Damaged = true; !correct(chunk) {
				continue
			}
		}
		v, n, offset := header(chunk)
		if v > version {
			return Copy{}, fmt.Errorf("format %d: %w", v, host.ErrNewerFormat)
		}
		if n > dataSize || offset > maxOffset || int64(offset) < c.End() {
			c.Damaged = true
			continue
		}
		c.Chunks = append(c.Chunks, Chunk{int64(offset), chunk[headerSize:][:n]})
	}
	return c, nil
}

func intact(chunk []byte) bool {
	return len(chunk) == chunkSize && binary.LittleEndian.Uint32(chunk) == host.Checksum(0, chunk[4:])
}

// correct undoes one flipped bit. A wrong guess does no harm: whatever RocksDB
// reads is checked again by its own checksums before it is restored.
func correct(chunk []byte) bool {
	for bit := range 8 * len(chunk) {
		chunk[bit/8] ^= 1 << (bit % 8)
		if intact(chunk) {
			return true
		}
		chunk[bit/8] ^= 1 << (bit % 8)
	}
	return false
}

// End returns the offset after the last byte that the copy has.
func (c Copy) End() int64 {
	if len(c.Chunks) == 0 {
		return 0
	}
	return c.Chunks[len(c.Chunks)-1].end()
}

// Overlay puts the copy's bytes over p, which stands for the original at offset.
func (c Copy) Overlay(p []byte, offset int64) {
	for _, chunk := range c.Chunks {
		if from := max(offset, chunk.Offset); from < min(offset+int64(len(p)), chunk.end()) {
			copy(p[from-offset:], chunk.Data[from-chunk.Offset:])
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
	for _, chunk := range c.Chunks {
		if n, _ := f.ReadAt(found[:len(chunk.Data)], chunk.Offset); bytes.Equal(found[:n], chunk.Data) {
			continue
		}
		changed = true
		if _, err := f.WriteAt(chunk.Data, chunk.Offset); err != nil {
			return true, err
		}
	}
	if changed {
		err = f.Sync()
	}
	return changed, err
}
