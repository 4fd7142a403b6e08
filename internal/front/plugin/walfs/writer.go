package walfs

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
)

var errDeleted = errors.New("the file has been deleted")

// Writer appends to one file. It takes one call at a time.
type Writer struct {
	fs    *FS
	owner *owner
	id    string
	// stream is nil until a reopened file is written to.
	stream *client.Writer
	next   uint64
	failed error

	size     atomic.Uint64
	modified atomic.Int64
}

func (s *FS) newWriter(f file) *Writer {
	w := &Writer{fs: s, owner: s.owner, id: f.ID}
	w.size.Store(f.Size)
	w.modified.Store(f.Modified)
	return w
}

// Size returns the bytes that the cluster has acknowledged.
func (w *Writer) Size() uint64 { return w.size.Load() }

// Write returns once a quorum has p. After a failure every later call fails too,
// so the file is always a prefix of what was written.
func (w *Writer) Write(p []byte) (n int, err error) {
	if w.failed == nil && w.stream == nil {
		w.failed = w.resume()
	}
	if w.failed != nil {
		return 0, w.failed
	}
	for record := range slices.Chunk(p, streamfile.MaxRecord) {
		if err := w.stream.AppendAt(context.Background(), w.next, record); err != nil {
			w.failed = streamfile.WriteFailure(err)
			return n, w.failed
		}
		w.next++
		w.size.Add(uint64(len(record)))
		n += len(record)
	}
	w.modified.Store(time.Now().Unix())
	return n, nil
}

// Sync has nothing to wait for.
func (w *Writer) Sync() error { return w.failed }

// resume fences a reopened file and lists it as open, so that the next owner fences it too. The
// commit comes second: it fails if another owner has taken over, and the fence is then never used.
func (w *Writer) resume() error {
	s := w.fs
	s.mu.Lock()
	defer s.mu.Unlock()
	key, f, err := w.entry()
	if err != nil {
		return err
	}
	stream, err := s.stream(w.id).Fence(context.Background())
	if err == nil {
		err = s.checkStream(f, stream.Start, nil)
	}
	if err != nil {
		return err
	}
	next := s.catalog.clone()
	f.Open = true
	next.Files[key] = f
	if err := s.commit(next); err != nil {
		return err
	}
	w.stream, w.next = stream, stream.Start.Next
	return nil
}

func (w *Writer) entry() (string, file, error) {
	if w.fs.owner != w.owner {
		return "", file{}, errNotOwner
	}
	key, f, ok := w.fs.catalog.find(w.id)
	if !ok {
		return "", file{}, errDeleted
	}
	return key, f, nil
}

// Truncate shortens the file. Writing goes on from its new end.
func (w *Writer) Truncate(size uint64) error {
	s := w.fs
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, _, err := w.entry(); err != nil || w.failed != nil {
		return errors.Join(w.failed, err)
	}
	f, err := s.truncate(w.id, size)
	if err != nil || f.ID == w.id {
		return err
	}
	delete(w.owner.writers, w.id)
	w.owner.writers[f.ID] = w
	w.id, w.stream = f.ID, nil
	w.size.Store(f.Size)
	w.modified.Store(f.Modified)
	return nil
}

// Close records the file's size and time. A file that failed stays listed as open.
func (w *Writer) Close() error {
	s := w.fs
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(w.owner.writers, w.id)
	key, f, err := w.entry()
	if w.failed != nil || err != nil || w.stream == nil {
		return w.failed
	}
	next := s.catalog.clone()
	f.Open, f.Size, f.Modified = false, w.size.Load(), w.modified.Load()
	next.Files[key] = f
	return s.commit(next)
}
