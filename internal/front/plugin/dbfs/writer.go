package dbfs

import (
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
)

// Writer appends to one file. It takes one call at a time, and its first failure is final.
type Writer struct {
	fs    *FS
	owner *owner
	key   string
	// listed is the file as the catalog has it. upload is nil until a reopened file is changed, and
	// then fills another stream, which the next Sync lists in its place.
	listed catalog.File
	upload *upload
	failed error

	size     atomic.Uint64
	modified atomic.Int64
}

func (s *FS) newWriter(p place, f catalog.File, u *upload) *Writer {
	w := &Writer{fs: s, owner: p.owner, key: p.key, listed: f, upload: u}
	w.size.Store(f.Size)
	w.modified.Store(f.Modified)
	p.owner.writers[f.ID] = w
	s.open[f.ID]++
	return w
}

// Size returns the bytes that have been written.
func (w *Writer) Size() uint64 { return w.size.Load() }

// Write returns once a quorum has p, unless the file is a table, for which Sync waits.
func (w *Writer) Write(p []byte) (int, error) {
	if w.failed == nil && (w.upload == nil || w.upload.ended) {
		w.fail(w.rewrite(w.size.Load()))
	}
	if w.failed != nil {
		return 0, w.failed
	}
	_, err := w.upload.Write(p)
	if err == nil && !w.upload.file.Blocks {
		err = w.Sync()
	}
	if w.fail(err); err != nil {
		return 0, err
	}
	w.size.Store(w.upload.file.Size)
	w.modified.Store(time.Now().Unix())
	w.owner.wrote.Store(true)
	return len(p), nil
}

func (w *Writer) fail(err error) {
	if err == nil || w.failed != nil {
		return
	}
	w.failed = err
	w.fs.mu.Lock()
	defer w.fs.mu.Unlock()
	w.owner.failWrite(err, w.listed.Blocks)
}

// rewrite copies the start of a synced file to a new stream.
func (w *Writer) rewrite(size uint64) error {
	r := w.fs.remote
	u, err := r.startUpload(w.owner.root, w.key)
	if err != nil {
		return err
	}
	if w.upload != nil {
		w.upload.close()
	}
	w.upload = u
	_, err = io.CopyN(u, r.cursor(w.listed), int64(size))
	return r.explain(w.listed, err)
}

// Sync returns once a quorum has all that was written.
func (w *Writer) Sync() error {
	if w.failed == nil && w.upload != nil {
		if w.fail(w.upload.sync()); w.failed == nil && w.upload.file.ID != w.listed.ID {
			w.fail(w.list(w.upload.file))
		}
	}
	return w.failed
}

// list puts a file in the catalog in place of the writer's, unless that has been deleted.
func (w *Writer) list(f catalog.File) error {
	s, o := w.fs, w.owner
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.owner != o {
		return errNotOwner
	}
	if key, _, ok := o.log.Find(w.listed.ID); !ok {
		o.garbage[f.ID] = o.log.Changed
	} else if err := o.put(key, f); err != nil {
		return err
	}
	delete(o.writers, w.listed.ID)
	s.releaseStream(w.listed.ID)
	w.listed, o.writers[f.ID] = f, w
	s.open[f.ID]++
	return nil
}

// Truncate shortens the file. Writing goes on from its new end.
func (w *Writer) Truncate(size uint64) error {
	switch have := w.size.Load(); {
	case size == have:
		return w.failed
	case size > have:
		return fmt.Errorf("cannot truncate %d bytes to %d", have, size)
	}
	if w.Sync() == nil {
		w.fail(w.rewrite(size))
	}
	if w.Sync() == nil {
		w.size.Store(size)
		w.modified.Store(time.Now().Unix())
	}
	return w.failed
}

// Close syncs the file, and records its size and time. A file that failed stays listed as open.
func (w *Writer) Close() error {
	if w.upload != nil {
		if w.Sync() == nil {
			f := w.upload.file
			f.Open, f.Modified = false, w.modified.Load()
			w.failed = w.list(f)
		}
		w.upload.close()
	}
	w.fs.mu.Lock()
	defer w.fs.mu.Unlock()
	delete(w.owner.writers, w.listed.ID)
	w.fs.releaseStream(w.listed.ID)
	return w.failed
}
