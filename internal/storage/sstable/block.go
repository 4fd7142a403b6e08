package sstable

import (
	"encoding/binary"
	"errors"
	"math/bits"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/storage/bitflip"
)

// A block, little-endian:
//
//	entries... | restart offsets u32... | restart count u32 | compression u8 | masked CRC32C u32
//	                                                        `----------- trailer ------------'
const (
	trailerSize = 5
	sumSize     = 4
	maskDelta   = 0xa282ead8
	maskRotate  = 15
)

var errMalformed = errors.New("malformed")

// Intact reports whether a block passes its checksum.
func Intact(block []byte) bool { return len(block) >= trailerSize && syndrome(block) == 0 }

// Unmask returns the CRC32C that RocksDB stored as the start of p.
func Unmask(p []byte) uint32 {
	return bits.RotateLeft32(binary.LittleEndian.Uint32(p)-maskDelta, maskRotate)
}

func syndrome(block []byte) uint32 {
	end := len(block) - sumSize
	return Unmask(block[end:]) ^ host.Checksum(0, block[:end])
}

func seal(block []byte) {
	end := len(block) - sumSize
	sum := host.Checksum(0, block[:end])
	binary.LittleEndian.PutUint32(block[end:], bits.RotateLeft32(sum, -maskRotate)+maskDelta)
}

// Blank returns a block of b's size that RocksDB reads as empty, because it has
// no restart points.
func (b Block) Blank() []byte {
	block := make([]byte, b.Size)
	seal(block)
	return block
}

// Correct undoes one flipped bit, or any damage to the checksum alone. Heavier
// damage can look the same to a CRC, so the result counts only if confirm
// accepts it. The block may be changed even if Correct fails.
func Correct(block []byte, confirm func([]byte) bool) bool {
	if len(block) < trailerSize {
		return false
	}
	if bitflip.Undo(block[:len(block)-sumSize], syndrome(block), func() bool { return confirm(block) }) {
		return true
	}
	seal(block)
	return confirm(block)
}

// readEntries decodes a small block whose entries are
//
//	shared varint | unshared varint | value length varint | rest of key | value
func readEntries(contents []byte) (map[string][]byte, error) {
	entries := make(map[string][]byte)
	var key []byte
	d := blockDecoder(contents)
	for d.more() {
		shared, unshared, size := d.uvarint(), d.uvarint(), d.uvarint()
		if shared > uint64(len(key)) {
			return nil, errMalformed
		}
		key = append(key[:shared], d.bytes(unshared)...)
		entries[string(key)] = d.bytes(size)
	}
	return entries, d.err()
}

// decoder returns zeros once it has failed.
type decoder struct {
	rest   []byte
	failed bool
}

// blockDecoder reads the entries of a block without its trailer.
func blockDecoder(contents []byte) decoder {
	end := int64(len(contents)) - 4
	if end >= 0 {
		end -= 4 * int64(binary.LittleEndian.Uint32(contents[end:]))
	}
	return decoder{contents[:max(end, 0)], end < 0}
}

func (d *decoder) more() bool { return len(d.rest) > 0 }

func (d *decoder) fail() { d.rest, d.failed = nil, true }

func (d *decoder) err() error {
	if d.failed {
		return errMalformed
	}
	return nil
}

func (d *decoder) uvarint() uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) bytes(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.fail()
		return nil
	}
	p := d.rest[:n:n]
	d.rest = d.rest[n:]
	return p
}

func (d *decoder) handle(fileSize int64) Block {
	offset, size := d.uvarint(), d.uvarint()
	if offset > uint64(fileSize) || size > uint64(fileSize)-offset {
		d.fail()
		return Block{Size: trailerSize}
	}
	return Block{int64(offset), int64(size) + trailerSize}
}
