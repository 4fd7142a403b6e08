package dbfs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// Table reads a file at random: from the cache where that has it, and else from the cluster. It is
// safe for concurrent use.
type Table struct {
	fs   *FS
	file catalog.File
	// root and path are where the file would be if the database left the cluster.
	root, path string
	// Cache is nil if the file is not a finished table, or cannot be cached.
	Cache  *cache.File
	closed atomic.Bool
}

// OpenTable opens a file for reading at random. Bytes that are added later are not seen.
func (s *FS) OpenTable(path string) (*Table, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, f, err := s.hold(path, lookingUp)
	if err != nil {
		return nil, err
	}
	t := &Table{fs: s, root: p.root, path: paths.Path(p.root, p.key)}
	if t.file, err = s.remote.measure(f); err != nil {
		s.releaseStream(f.ID)
		return nil, s.failRead(err)
	}
	if f.Blocks && !f.Open {
		t.Cache = cache.Open(p.root, f.ID)
		s.filler.add(t)
	}
	return t, nil
}

// Size returns the file's.
func (t *Table) Size() uint64 { return t.file.Size }

// ReadAt fills p, unless the file ends first.
func (t *Table) ReadAt(p []byte, offset uint64) (int, error) {
	p = p[:min(uint64(len(p)), t.file.Size-min(offset, t.file.Size))]
	n := t.Cache.ReadAt(p, offset)
	if n == len(p) {
		return n, nil
	}
	rest, from := p[n:], offset+uint64(n)
	var err error
	if t.file.Blocks {
		err = t.fetch(from/cache.BlockSize, (offset+uint64(len(p))-1)/cache.BlockSize+1, func(index uint64, block []byte) {
			t.Cache.Put(index, block)
			rest = rest[copy(rest, block[from-min(from, index*cache.BlockSize):]):]
		})
	} else {
		// RocksDB itself reads no other file at random, so the slow way will do.
		cursor := t.fs.remote.cursor(t.file)
		if _, err = io.CopyN(io.Discard, cursor, int64(from)); err == nil {
			_, err = io.ReadFull(cursor, rest)
		}
	}
	if errors.Is(err, client.ErrNoStream) && hasLeft(t.root) && t.readLocal(p, offset) == nil {
		err = nil
	}
	if err != nil {
		t.fs.mu.Lock()
		defer t.fs.mu.Unlock()
		return 0, t.fs.failRead(t.fs.remote.explain(t.file, err))
	}
	return len(p), nil
}

func (t *Table) readLocal(p []byte, offset uint64) error {
	f, err := os.Open(t.path)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.ReadAt(p, int64(offset))
	return err
}

// fetch reads the blocks from first up to end from the cluster.
func (t *Table) fetch(first, end uint64, each func(index uint64, block []byte)) error {
	r := t.fs.remote
	ctx := inhouse.With(r.ctx, inhouse.Options{ReusePages: end-first > fillBlocks/2, ReadBytes: (end - first) * cache.BlockSize})
	for record, err := range r.stream(t.file).Read(ctx, first) {
		if err != nil {
			return err
		}
		if want := min(cache.BlockSize, t.file.Size-record.Offset*cache.BlockSize); uint64(len(record.Data)) != want {
			return fmt.Errorf("%w: block %d has %d bytes, not %d", host.ErrDamaged, record.Offset, len(record.Data), want)
		}
		if each(record.Offset, record.Data); record.Offset+1 == end {
			return nil
		}
	}
	return client.ErrTrimmed
}

// fillBlocks is how much the filler asks for at once. A read that RocksDB waits for can be behind that much.
const fillBlocks = 64

// fill caches the blocks that are missing, and reports whether trying again might cache more.
func (t *Table) fill() (again bool) {
	blocks := (t.file.Size + cache.BlockSize - 1) / cache.BlockSize
	for next, stored := uint64(0), true; stored && !t.closed.Load(); {
		first, missing := t.Cache.NextMissing(next, t.file.Size)
		if !missing {
			break
		}
		next = min(first+fillBlocks, blocks)
		if err := t.fetch(first, next, func(index uint64, block []byte) { stored = stored && t.Cache.Put(index, block) }); err != nil {
			return errors.Is(err, client.ErrUnavailable)
		}
	}
	return false
}

// Close lets the file's stream go.
func (t *Table) Close() error {
	t.closed.Store(true)
	t.fs.filler.remove(t)
	t.Cache.Close()
	t.fs.mu.Lock()
	defer t.fs.mu.Unlock()
	t.fs.releaseStream(t.file.ID)
	return nil
}
