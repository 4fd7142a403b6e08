// Package history keeps a cluster's changes in a folder, in the order of their times:
//
//	head               how much of the segments counts, and where the feed goes on
//	00000001.changes   a segment of changes
//	setup              the cluster's settings and boundaries, as last seen
//
// Segments are synced before the head names their bytes. So whatever lies past the head is a torn
// tail and is ignored, and anything before it that is missing or fails its checksum is damage.
//
// There is one Writer at a time. Any number of processes may read meanwhile, each up to the head that it saw.
package history

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A segment is a header and then blocks. An empty block ends each segment but the last.
//
//	header   a host.Frame around: origin u64 | number u64
//	block    CRC32C u32 | length u32 | rows
//	row      time varint | store.Kind u8 | store.Family u8 | key | value
//
// A row's time is added to that of the row before it in its block. Keys and values have a varint
// length. A block's checksum covers its origin, segment and offset too, so none is valid elsewhere.
const (
	headerSize      = 32
	blockHeaderSize = 8
	segmentSuffix   = ".changes"

	// A block ends with the row that brings it to blockBytes, and a segment likewise.
	blockBytes   = 256 << 10
	segmentBytes = 64 << 20
	maxBlock     = 16 << 20
)

var (
	le           = binary.LittleEndian
	segmentFrame = host.Frame{Magic: "EWCHANGE", Version: 1}
)

// Row is one change to a store. The rows of a batch have the same time.
type Row struct {
	// Time is a hybrid time, in Unix nanoseconds.
	Time uint64
	store.Change
}

func (r *Row) append(dst []byte, previous uint64) []byte {
	dst = append(binary.AppendUvarint(dst, r.Time-previous), byte(r.Kind), byte(r.Family))
	return wire.AppendBytes(wire.AppendBytes(dst, r.Key), r.Value)
}

// cut replaces r with the row that follows it, which is at the start of rows.
func (r *Row) cut(rows []byte) (rest []byte, ok bool) {
	step, n := binary.Uvarint(rows)
	if n <= 0 || len(rows) < n+2 || r.Time+step < r.Time {
		return nil, false
	}
	d := wire.NewDecoder(rows[n+2:])
	*r = Row{Time: r.Time + step, Change: store.Change{Kind: store.Kind(rows[n]), Family: store.Family(rows[n+1]), Key: d.Bytes(), Value: d.Bytes()}}
	return d.Rest(), d.Err() == nil && r.valid()
}

func (r *Row) valid() bool {
	return r.Family < store.Families && (r.Kind == store.Put || r.Kind == store.Delete || r.Kind == store.DeleteRange)
}

// place is a position in a history.
type place struct {
	origin, segment, offset uint64
}

func (p place) header() []byte {
	header := make([]byte, headerSize)
	segmentFrame.Put(header, le.AppendUint64(le.AppendUint64(nil, p.origin), p.segment))
	return header
}

// sum returns the checksum of a block, with its header, that begins at p.
func (p place) sum(block []byte) uint32 {
	return host.Checksum(host.Checksum(0, wire.AppendVarints(nil, p.origin, p.segment, p.offset)), block[4:])
}

func segmentPath(dir string, number uint64) string {
	return filepath.Join(dir, fmt.Sprintf("%08d%s", number, segmentSuffix))
}

// removeSegments removes the segments whose numbers are unwanted.
func removeSegments(dir string, unwanted func(number uint64) bool) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		digits, isSegment := strings.CutSuffix(entry.Name(), segmentSuffix)
		if number, bad := strconv.ParseUint(digits, 10, 64); isSegment && bad == nil && err == nil && unwanted(number) {
			err = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
	return err
}

// RemoveBefore removes the segments before one. A Writer may be at work in that one, or a later.
func RemoveBefore(dir string, segment uint64) error {
	return removeSegments(dir, func(number uint64) bool { return number < segment })
}

// Unused reports whether a folder holds no row, and never has.
func Unused(dir string) bool {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		info, err := entry.Info()
		first := err == nil && filepath.Join(dir, entry.Name()) == segmentPath(dir, FirstSegment) && info.Size() <= headerSize
		if entry.IsDir() || strings.HasSuffix(entry.Name(), segmentSuffix) && !first {
			return false
		}
	}
	return err == nil
}
