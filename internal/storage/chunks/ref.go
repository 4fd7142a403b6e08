package chunks

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

// A chunk file is only chunks, end to end. All that is known of a chunk is in its
// reference, which the index holds in place of the value:
//
//	0x80 0x00 | version u8 | CRC32C u32 | XXH64 u64 | file varint | offset varint | size varint
//
// No value from level 1 starts like that: those start with a varint in its shortest form.
const (
	refMarker  = "\x80\x00"
	refVersion = 1
	refFixed   = len(refMarker) + 1 + 4 + 8

	maxOffset = 1 << 40
	maxSize   = 1 << 30
)

// Ref says where a chunk is and how to check it.
type Ref struct {
	File         File
	Offset, Size int64

	crc  uint32 // checks every read, and locates a flipped bit
	hash uint64 // confirms a correction
}

// Chunk is a key whose value is in a chunk file.
type Chunk struct {
	Key []byte
	Ref
}

func sumsOf(value []byte) Ref {
	return Ref{Size: int64(len(value)), crc: host.Checksum(0, value), hash: xxhash.Sum64(value)}
}

func isRef(value []byte) bool { return bytes.HasPrefix(value, []byte(refMarker)) }

func (r Ref) append(dst []byte) []byte {
	dst = append(append(dst, refMarker...), refVersion)
	dst = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(dst, r.crc), r.hash)
	for _, n := range [...]uint64{uint64(r.File), uint64(r.Offset), uint64(r.Size)} {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}

var errMalformedRef = fmt.Errorf("a reference to a chunk is malformed: %w", host.ErrDamaged)

// parseRef decodes a value for which isRef is true.
func parseRef(value []byte) (Ref, error) {
	const versionAt = len(refMarker)
	if len(value) > versionAt && value[versionAt] > refVersion {
		return Ref{}, fmt.Errorf("a reference to a chunk, of format %d: %w", value[versionAt], host.ErrNewerFormat)
	}
	if len(value) < refFixed {
		return Ref{}, errMalformedRef
	}
	var place [3]uint64
	rest := value[refFixed:]
	for i := range place {
		var n int
		if place[i], n = binary.Uvarint(rest); n <= 0 {
			return Ref{}, errMalformedRef
		}
		rest = rest[n:]
	}
	if place[1] > maxOffset || place[2] > maxSize {
		return Ref{}, errMalformedRef
	}
	return Ref{
		File: File(place[0]), Offset: int64(place[1]), Size: int64(place[2]),
		crc: binary.LittleEndian.Uint32(value[versionAt+1:]), hash: binary.LittleEndian.Uint64(value[versionAt+5:]),
	}, nil
}
