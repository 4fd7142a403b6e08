package host

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
)

// Frame is the envelope of a stored header. It is the same in every version, so
// that a newer format can be told from a flipped bit in the version field.
//
//	0  CRC32C u32, of the rest up to the body's end
//	4  magic, 8 bytes | version u16 | body length u16
//	16 body, then zeros
type Frame struct {
	Magic   string
	Version uint16
}

const frameSize = 16

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum extends a CRC32C, which starts at 0, over p.
func Checksum(sum uint32, p []byte) uint32 { return crc32.Update(sum, castagnoli, p) }

// Put fills dst with the framed body.
func (f Frame) Put(dst, body []byte) {
	invariant.Assert(frameSize+len(body) <= len(dst), "a framed header fits in its place")
	le := binary.LittleEndian
	clear(dst)
	copy(dst[4:12], f.Magic)
	le.PutUint16(dst[12:], f.Version)
	le.PutUint16(dst[14:], uint16(len(body)))
	copy(dst[frameSize:], body)
	le.PutUint32(dst, Checksum(0, dst[4:frameSize+len(body)]))
}

// Get returns the body in src, or ErrDamaged or ErrNewerFormat.
func (f Frame) Get(src []byte) ([]byte, error) {
	le := binary.LittleEndian
	if len(src) < frameSize || string(src[4:12]) != f.Magic {
		return nil, ErrDamaged
	}
	end := frameSize + int(le.Uint16(src[14:]))
	if end > len(src) || le.Uint32(src) != Checksum(0, src[4:end]) {
		return nil, ErrDamaged
	}
	if v := le.Uint16(src[12:]); v > f.Version {
		return nil, fmt.Errorf("format %d was %w; this one reads up to %d", v, ErrNewerFormat, f.Version)
	}
	return src[frameSize:end], nil
}
