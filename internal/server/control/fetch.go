package control

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// Fetch says where FetchFolder is to put a folder.
type Fetch struct {
	// Dir is made if need be, and ends with exactly the sender's files. What an
	// interrupted fetch left in it is not fetched again.
	Dir string
	// Reuse is an optional folder on the same file system, from which equal files are hard-linked.
	Reuse string
	// Cut, if set, is a cut that the folder must cover.
	Cut uint64
	// Progress, if set, is told the total of bytes received, often.
	Progress func(received int64)
	// stall, if set, takes the place of stallTimeout.
	stall time.Duration
}

// Fetched describes a folder that has arrived.
type Fetched struct {
	Files []File
	// Received and Reused count the files' bytes.
	Received, Reused int64
}

var errStalled = errors.New("the transfer stalled")

// FetchFolder copies the folder of a HandleFolder route, in bounded memory.
// When it succeeds, the files are checked and durable.
func FetchFolder(ctx context.Context, c *Client, from wire.Member, path string, f Fetch) (Fetched, error) {
	r, err := newReceiver(f)
	if err != nil {
		return Fetched{}, err
	}
	request := folderRequest{Cut: f.Cut}
	for _, name := range slices.Sorted(maps.Keys(r.have)) {
		request.Have = append(request.Have, r.have[name].File)
	}
	body, err := json.Marshal(request)
	if err != nil {
		return Fetched{}, err
	}
	if f.stall == 0 {
		f.stall = stallTimeout
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(f.stall, func() { cancel(errStalled) })
	defer watchdog.Stop()
	stream, err := c.open(ctx, from, http.MethodGet, path, body)
	if err != nil {
		return Fetched{}, err
	}
	defer stream.Close()
	err = r.receive(&stallReader{stream: stream, from: from, watchdog: watchdog, limit: f.stall})
	switch {
	case err != nil && ctx.Err() != nil:
		err = unreachable(from, context.Cause(ctx))
	case err != nil && !errors.Is(err, ErrUnreachable):
		err = fmt.Errorf("fetching from replica %d: %w", from.ID, err)
	}
	return r.done, err
}

// stallReader times only the reads, so that a slow disk here is not blamed on the sender.
type stallReader struct {
	stream   io.Reader
	from     wire.Member
	watchdog *time.Timer
	limit    time.Duration
}

func (s *stallReader) Read(p []byte) (int, error) {
	s.watchdog.Reset(s.limit)
	defer s.watchdog.Stop()
	n, err := s.stream.Read(p)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF // the receiver never reads past the end frame
	}
	if err != nil {
		err = unreachable(s.from, err)
	}
	return n, err
}

type offer struct {
	File
	path string
}

type receiver struct {
	Fetch
	in   *bufio.Reader
	have map[string]offer
	got  map[string]bool
	done Fetched
}

func newReceiver(f Fetch) (*receiver, error) {
	r := &receiver{Fetch: f, have: map[string]offer{}, got: map[string]bool{}}
	if err := durable.MkdirAll(f.Dir, 0o700); err != nil {
		return nil, err
	}
	for _, dir := range []string{f.Reuse, f.Dir} {
		entries, _ := os.ReadDir(dir) // what cannot be read is fetched instead
		for _, entry := range entries {
			path := filepath.Join(dir, entry.Name())
			if !entry.Type().IsRegular() || len(r.have) >= maxFiles {
				continue
			}
			if file, err := Describe(path); err == nil {
				r.have[file.Name] = offer{File: file, path: path}
			}
		}
	}
	return r, nil
}

func (r *receiver) receive(stream io.Reader) error {
	r.in = bufio.NewReaderSize(stream, 256<<10)
	version, err := r.in.ReadByte()
	if err == nil && version != folderVersion {
		return fmt.Errorf("the folder was %w", host.ErrNewerFormat)
	}
	for err == nil {
		var kind byte
		if kind, err = r.in.ReadByte(); err != nil {
			break
		}
		switch kind {
		case frameWait:
		case frameFile, frameReuse:
			err = r.receiveFile(kind)
		case frameEnd:
			return r.finish()
		case frameFailed:
			return r.failure()
		default:
			return wire.ErrMalformed
		}
	}
	return err
}

func (r *receiver) failure() error {
	var head struct{ Code, Length uint16 }
	if err := binary.Read(r.in, binary.LittleEndian, &head); err != nil {
		return err
	}
	message := make([]byte, head.Length)
	if _, err := io.ReadFull(r.in, message); err != nil {
		return err
	}
	return &Error{Code: Code(head.Code), Message: string(message)}
}

func (r *receiver) receiveFile(kind byte) error {
	length, err := r.in.ReadByte()
	if err != nil {
		return err
	}
	raw := make([]byte, length)
	if _, err := io.ReadFull(r.in, raw); err != nil {
		return err
	}
	name := string(raw)
	if !ValidName(name) || r.got[name] || len(r.got) >= maxFiles {
		return fmt.Errorf("%w: a file named %q", wire.ErrMalformed, name)
	}
	path := filepath.Join(r.Dir, name)
	file := r.have[name].File
	if kind == frameReuse {
		err = r.reuse(r.have[name], path)
	} else {
		file, err = r.store(path)
	}
	r.got[name], r.done.Files = true, append(r.done.Files, file)
	return err
}

// unlink comes before any write, since the old file may be a link into another folder.
func unlink(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (r *receiver) reuse(o offer, path string) error {
	if o.path == "" {
		return fmt.Errorf("%w: %s was not offered", wire.ErrMalformed, filepath.Base(path))
	}
	if o.path != path {
		if err := unlink(path); err != nil {
			return err
		}
		if os.Link(o.path, path) != nil { // not every file system has links
			if err := CopyFile(o.path, path, o.File); err != nil {
				return err
			}
		}
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	r.done.Reused += o.Size
	return errors.Join(f.Sync(), f.Close())
}

// CopyFile durably copies a file to a new one. It fails with host.ErrDamaged
// unless the bytes copied are those that want describes.
func CopyFile(from, to string, want File) error {
	f, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	got, err := describe(from, f)
	if err == nil && got != want {
		err = fmt.Errorf("%s fails its checksum: %w", from, host.ErrDamaged)
	}
	return errors.Join(err, f.Sync(), f.Close())
}

func (r *receiver) store(path string) (_ File, err error) {
	var size int64
	if err := binary.Read(r.in, binary.LittleEndian, &size); err != nil {
		return File{}, err
	}
	if size < 0 {
		return File{}, wire.ErrMalformed
	}
	if err := unlink(path); err != nil {
		return File{}, err
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return File{}, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	sum := sha256.New()
	for left := size; left > 0; {
		n, err := io.CopyN(io.MultiWriter(f, sum), r.in, min(left, 1<<20))
		if err != nil {
			return File{}, err
		}
		left, r.done.Received = left-n, r.done.Received+n
		if r.Progress != nil {
			r.Progress(r.done.Received)
		}
	}
	var want [sha256.Size]byte
	if _, err := io.ReadFull(r.in, want[:]); err != nil {
		return File{}, err
	}
	if !bytes.Equal(sum.Sum(nil), want[:]) {
		return File{}, fmt.Errorf("%s fails its checksum: %w", path, host.ErrDamaged)
	}
	return File{Name: filepath.Base(path), Size: size, SHA256: hex.EncodeToString(want[:])}, f.Sync()
}

func (r *receiver) finish() error {
	var count uint32
	if err := binary.Read(r.in, binary.LittleEndian, &count); err != nil {
		return err
	}
	if int(count) != len(r.got) {
		return fmt.Errorf("%w: %d files came, of %d", wire.ErrMalformed, len(r.got), count)
	}
	entries, err := os.ReadDir(r.Dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !r.got[entry.Name()] {
			if err := os.Remove(filepath.Join(r.Dir, entry.Name())); err != nil {
				return err
			}
		}
	}
	return durable.SyncDir(r.Dir)
}
