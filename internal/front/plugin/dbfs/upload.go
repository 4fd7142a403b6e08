package dbfs

import (
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
)

// upload fills a new stream. It takes one call at a time, and its first failure is final, so the
// stream always holds a prefix of what was written.
type upload struct {
	remote *remote
	// file.Size counts what has been written, whether or not the cluster has it yet.
	file   catalog.File
	stream *client.Writer
	next   uint64
	failed atomic.Pointer[error]

	// A table is sent in whole blocks as it is written, with many in flight, and is copied to the cache.
	tail    []byte
	batch   client.Batch
	pending sync.WaitGroup
	copy    *cache.File
	// ended says that a short block has been sent, after which no other may follow.
	ended bool
}

// startUpload makes a stream for a file of the database in root.
func (r *remote) startUpload(root, key string) (u *upload, err error) {
	u = &upload{remote: r, file: r.newFile(key)}
	if u.stream, err = r.stream(u.file).Fence(r.ctx); err != nil {
		return nil, err
	}
	if u.file.Blocks {
		u.copy, u.tail = cache.Open(root, u.file.ID), make([]byte, 0, cache.BlockSize)
	}
	return u, nil
}

func (u *upload) fail(err error) {
	if err != nil {
		u.failed.CompareAndSwap(nil, new(streamfile.WriteFailure(err)))
	}
}

func (u *upload) err() error {
	if err := u.failed.Load(); err != nil {
		return *err
	}
	return nil
}

// Write waits for the cluster unless the file is a table.
func (u *upload) Write(p []byte) (int, error) {
	invariant.Assert(!u.ended, "only a table's last block is short")
	for rest := p; len(rest) > 0 && u.err() == nil; {
		n := min(len(rest), streamfile.MaxRecord)
		if u.file.Blocks {
			n = min(n, cache.BlockSize-len(u.tail))
			if u.tail = append(u.tail, rest[:n]...); len(u.tail) == cache.BlockSize {
				u.sendBlock()
			}
		} else {
			u.fail(u.stream.AppendAt(u.remote.ctx, u.next, rest[:n]))
			u.next++
		}
		rest = rest[n:]
	}
	if err := u.err(); err != nil {
		return 0, err
	}
	u.file.Size += uint64(len(p))
	return len(p), nil
}

func (u *upload) sendBlock() {
	done := func(_ []client.Result, err error) {
		u.fail(err)
		<-u.remote.window
		u.pending.Done()
	}
	u.batch.Reset()
	u.batch.AppendAt(u.stream.Stream, u.next, u.tail)
	u.pending.Add(1)
	u.remote.window <- struct{}{}
	if err := u.remote.bulk.ApplyAsync(u.remote.ctx, &u.batch, done); err != nil {
		done(nil, err)
	}
	// A block that the cluster never gets is beyond the size that the file is closed with, so nobody reads it.
	u.copy.Put(u.next, u.tail)
	u.next, u.tail = u.next+1, u.tail[:0]
}

// sync returns once the cluster has all that was written.
func (u *upload) sync() error {
	if len(u.tail) > 0 && u.err() == nil {
		u.sendBlock()
		u.ended = true
	}
	u.pending.Wait()
	return u.err()
}

func (u *upload) close() {
	u.pending.Wait()
	u.copy.Close()
}

// put uploads a whole file.
func (r *remote) put(root, key string, contents io.Reader) (catalog.File, error) {
	u, err := r.startUpload(root, key)
	if err != nil {
		return catalog.File{}, err
	}
	defer u.close()
	if _, err := io.Copy(u, contents); err != nil {
		return catalog.File{}, err
	}
	err = u.sync()
	u.file.Open = false
	return u.file, err
}

// putLocal uploads a file from the local disk.
func (r *remote) putLocal(root, key, path string) (catalog.File, error) {
	source, err := os.Open(path)
	if err != nil {
		return catalog.File{}, err
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return catalog.File{}, err
	}
	f, err := r.put(root, key, source)
	if err != nil {
		return f, fmt.Errorf("copying %s to the cluster: %w", path, err)
	}
	f.Modified = info.ModTime().Unix()
	return f, nil
}
