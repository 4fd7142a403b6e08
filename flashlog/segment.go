package flashlog

import (
	"encoding/binary"
	"math/bits"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/flash"
)

// A segment is 1 to 32 pages, written at once. Each of its 512-byte sectors starts
// with the segment's random 8-byte stamp. A sector that a power cut kept from the
// device has some other stamp, while flipped bits leave it nearly right: that
// is how a torn write is told from a damaged one. Nor can a payload pose as a
// header, since its author cannot know the stamp. Between the stamps runs
//
//	header | items | payloads | zeros | items again | header again
//
// The first copies lie within the first page and the second within the last.
const (
	pageSize     = host.PageSize
	sectorSize   = 512
	stampSize    = 8
	sectorData   = sectorSize - stampSize
	pageData     = pageSize / sectorSize * sectorData
	segmentPages = 32
	maxItems     = 96
	// maxPart is the payload of a full segment with one item. A larger record is
	// cut into parts of this size, each in a segment of its own.
	maxPart    = segmentPages*pageData - 2*(headerSize+itemSize)
	maxPayload = 64 * 9000
)

var le = binary.LittleEndian

// header describes a segment.
//
//	0  CRC32C u32, of the rest, seeded with the cluster, replica and file number
//	4  stamp u64 | number u64 | previous u64 | durable u64 | oldest u64
//	44 page u32 | pages u8 | items u8 | closes u8 | 0
type header struct {
	stamp uint64
	// previous is number-1, except after a recovery, when it skips the torn tail for good.
	number, previous uint64
	// durable is the watermark: that segment and all before it were on the device
	// when this write began. Segments below oldest have been trimmed.
	durable, oldest uint64
	extent
	// closes says that the next file exists and the log goes on there.
	closes bool
}

// extent is where a segment lies in its file.
type extent struct {
	page         uint32
	pages, items uint8
}

const headerSize = 52

func (e extent) end() uint32 { return e.page + uint32(e.pages) }

// payloadAt is where the payloads start, not counting stamps.
func (e extent) payloadAt() int { return headerSize + int(e.items)*itemSize }

func pagesFor(items, payload int) int {
	return (2*(headerSize+items*itemSize) + payload + pageData - 1) / pageData
}

func (h *header) put(b []byte, seed uint32) {
	for i, v := range [...]uint64{h.stamp, h.number, h.previous, h.durable, h.oldest} {
		le.PutUint64(b[4+8*i:], v)
	}
	le.PutUint32(b[44:], h.page)
	b[48], b[49], b[50], b[51] = h.pages, h.items, 0, 0
	if h.closes {
		b[50] = 1
	}
	le.PutUint32(b, host.Checksum(seed, b[4:headerSize]))
}

// parseHeader decodes b, which lies in sector.
func parseHeader(b, sector []byte, seed uint32) (header, bool) {
	if !stamped(sector, le.Uint64(b[4:])) || le.Uint32(b) != host.Checksum(seed, b[4:headerSize]) {
		return header{}, false
	}
	h := header{
		stamp: le.Uint64(b[4:]), number: le.Uint64(b[12:]), previous: le.Uint64(b[20:]),
		durable: le.Uint64(b[28:]), oldest: le.Uint64(b[36:]),
		extent: extent{page: le.Uint32(b[44:]), pages: b[48], items: b[49]}, closes: b[50] == 1,
	}
	return h, h.pages >= 1 && h.pages <= segmentPages && h.items <= maxItems &&
		pagesFor(int(h.items), 0) <= int(h.pages) && h.previous < h.number
}

// stamped reports whether a sector starts with a stamp, allowing 8 wrong bits of 64. Random bytes
// pass once in 3 billion times.
func stamped(sector []byte, stamp uint64) bool {
	return bits.OnesCount64(le.Uint64(sector)^stamp) <= 8
}

type kind uint8

const (
	kindAppend kind = 1 + iota
	kindMend
	kindReset
	kindKnownGap // a gap that a recovery has reported, in Term (before) and Index (after)
)

// item describes a record, or one part of a large one. A reset or a known gap is an item with no
// payload, which recovery replays.
//
//	0  CRC32C u32, of the rest, seeded with the stamp plus the item's ordinal
//	4  kind u8 | log u8 | flags u8 | part u8 | size u32 | sum u32
//	16 index u64 | term u64 | commit u64
type item struct {
	flash.Record
	kind kind
	part uint8
}

const itemSize = 40

func parts(size int) int { return max(1, (size+maxPart-1)/maxPart) }

// length is how much of the record's payload is in this part.
func (it *item) length() int { return min(int(it.Size)-int(it.part)*maxPart, maxPart) }

func (it *item) put(b []byte, seed uint32) {
	b[4], b[5], b[6], b[7] = byte(it.kind), byte(it.Log), it.Flags, it.part
	le.PutUint32(b[8:], it.Size)
	le.PutUint32(b[12:], it.Sum)
	le.PutUint64(b[16:], it.Index)
	le.PutUint64(b[24:], it.Term)
	le.PutUint64(b[32:], it.Commit)
	le.PutUint32(b, host.Checksum(seed, b[4:itemSize]))
}

func parseItem(b []byte, seed uint32, logs int) (item, bool) {
	it := item{kind: kind(b[4]), part: b[7], Record: flash.Record{
		Log: int(b[5]), Flags: b[6], Size: le.Uint32(b[8:]), Sum: le.Uint32(b[12:]),
		Index: le.Uint64(b[16:]), Term: le.Uint64(b[24:]), Commit: le.Uint64(b[32:]),
	}}
	return it, le.Uint32(b) == host.Checksum(seed, b[4:itemSize]) && it.kind >= kindAppend && it.kind <= kindKnownGap &&
		it.Log < logs && it.Size <= maxPayload && int(it.part) < parts(int(it.Size))
}

// encodeSegment fills out, which is h.pages long.
func encodeSegment(out []byte, h *header, seed uint32, items []item, payloads []byte) {
	data := out[:int(h.pages)*pageData]
	h.put(data, seed)
	for i := range items {
		items[i].put(data[headerSize+i*itemSize:], uint32(h.stamp)+uint32(i))
	}
	first := h.payloadAt()
	second := len(data) - first
	copy(data[first:], payloads)
	clear(data[first+len(payloads) : second])
	copy(data[second:], data[headerSize:first])
	copy(data[len(data)-headerSize:], data[:headerSize])

	for s := len(out)/sectorSize - 1; s >= 0; s-- {
		copy(out[s*sectorSize+stampSize:], data[s*sectorData:][:sectorData])
		le.PutUint64(out[s*sectorSize:], h.stamp)
	}
}

// unstamp closes up the sectors of b in place, and returns what lay between the stamps.
func unstamp(b []byte) []byte {
	sectors := len(b) / sectorSize
	for s := range sectors {
		copy(b[s*sectorData:], b[s*sectorSize+stampSize:][:sectorData])
	}
	return b[:sectors*sectorData]
}

// stampOf hashes a run's nonce and a segment's number. The stamps of neighbouring segments must
// differ in many bits, because stamped forgives a few.
func stampOf(nonce, number uint64) uint64 {
	const odd = 0x9E3779B97F4A7C15
	hi, lo := bits.Mul64(nonce^number*odd, bits.RotateLeft64(nonce, 32)+number*odd|1)
	return hi ^ lo
}
