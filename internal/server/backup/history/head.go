package history

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// Head says how far a history has come.
//
//	origin | segment | length | last | through | epochs | token    varints; the token has a length
type Head struct {
	// Origin tells this history's files from another's.
	Origin uint64
	// The history ends after Length bytes of this Segment. Last is the time of its last row.
	Segment, Length, Last uint64
	// Through is the time up to which it has every change.
	Through uint64
	// Epochs is the highest epoch that a writer of a stream is known to have got.
	Epochs uint64
	// Token resumes the feed after the last row.
	Token []byte
}

var headNote = note{"head", host.Frame{Magic: "EWHISTHD", Version: 1}}

func (h *Head) write(dir string) error {
	return headNote.write(dir, wire.AppendBytes(wire.AppendVarints(nil, h.Origin, h.Segment, h.Length, h.Last, h.Through, h.Epochs), h.Token))
}

// ReadHead reads the head of the history that has an origin.
func ReadHead(dir string, origin uint64) (h Head, err error) {
	err = headNote.read(dir, func(d *wire.Decoder) bool {
		h = Head{Origin: d.Varint(), Segment: d.Varint(), Length: d.Varint(), Last: d.Varint(), Through: d.Varint(), Epochs: d.Varint(), Token: d.Bytes()}
		return h.Origin == origin && h.Segment >= FirstSegment && h.Length >= headerSize
	})
	return h, err
}

// Setup is what a restored cluster takes over besides the data. The feed does not carry it.
//
//	encrypt | count | { pinned | key } | wire.Settings
type Setup struct {
	Encrypt    bool
	Boundaries []shardmap.Boundary
	Settings   wire.Settings
}

var setupNote = note{"setup", host.Frame{Magic: "EWHISTSU", Version: 1}}

func (s *Setup) encode() []byte {
	flag := map[bool]uint64{true: 1}
	body := wire.AppendVarints(nil, flag[s.Encrypt], uint64(len(s.Boundaries)))
	for _, b := range s.Boundaries {
		body = wire.AppendBytes(wire.AppendVarints(body, flag[b.Pinned]), b.Key)
	}
	return s.Settings.Append(body)
}

// WriteSetup replaces a history's setup, unless that is the same.
func WriteSetup(dir string, s Setup) error {
	body := s.encode()
	if old, err := ReadSetup(dir); err == nil && bytes.Equal(old.encode(), body) {
		return nil
	}
	return setupNote.write(dir, body)
}

// ReadSetup reads a history's setup.
func ReadSetup(dir string) (s Setup, err error) {
	err = setupNote.read(dir, func(d *wire.Decoder) bool {
		s = Setup{Encrypt: d.Varint() != 0}
		for range min(d.Varint(), shardmap.MaxShards) {
			s.Boundaries = append(s.Boundaries, shardmap.Boundary{Pinned: d.Varint() != 0, Key: d.Bytes()})
		}
		var malformed error
		s.Settings, malformed = wire.ParseSettings(d.Rest())
		return malformed == nil && shardmap.CheckBoundaries(s.Boundaries) == nil
	})
	return s, err
}

// note is a small file that is replaced whole. A whole history depends on it, so it holds two copies of:
//
//	a host.Frame around the body's CRC32C u32 | body
type note struct {
	name  string
	frame host.Frame
}

const (
	noteHeaderSize = 20
	maxNote        = 16 << 20
)

func (n note) write(dir string, body []byte) error {
	one := make([]byte, noteHeaderSize)
	n.frame.Put(one, le.AppendUint32(nil, host.Checksum(0, body)))
	return durable.WriteFile(filepath.Join(dir, n.name), bytes.Repeat(append(one, body...), 2))
}

func (n note) read(dir string, parse func(*wire.Decoder) bool) error {
	path := filepath.Join(dir, n.name)
	f, err := open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	both, err := io.ReadAll(io.LimitReader(f, maxNote))
	if err != nil {
		return err
	}
	for _, one := range [][]byte{both[:len(both)/2], both[len(both)/2:]} {
		sum, err := n.frame.Get(one)
		if errors.Is(err, host.ErrNewerFormat) {
			return fmt.Errorf("%s: %w", path, err)
		}
		if err != nil || len(sum) != 4 || le.Uint32(sum) != host.Checksum(0, one[noteHeaderSize:]) {
			continue
		}
		if d := wire.NewDecoder(one[noteHeaderSize:]); parse(&d) && d.Err() == nil {
			return nil
		}
	}
	return fmt.Errorf("%s fails its checksum, or is another backup's: %w", path, host.ErrDamaged)
}

// open opens a file that the history cannot be without.
func open(path string) (*os.File, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is missing: %w", path, host.ErrDamaged)
	}
	return f, err
}
