// Package walfs keeps one RocksDB database's WAL files in streams. The plugin in rocksdb/plugin asks
// it about every path that looks like a WAL file, and uses the local disk when the answer is
// ErrLocal. Calls run on RocksDB's threads.
//
// Each file is a stream. One more stream, the catalog, lists the files. A guard in the folder's
// CURRENT file names the catalog and its stamp, a random id that changes whenever a WAL file is
// dropped.
//
// An FS is the database's owner between Lock and Unlock. At other times it only reads, fences nobody,
// and asks the cluster afresh at each call.
//
// These rules must hold:
//
//   - A new owner fences the catalog and the open files before RocksDB reads them. Otherwise the old
//     owner could have a write acknowledged that recovery did not see.
//   - A folder opens only if its guard accepts the catalog's stamp. An older copy of the folder lacks
//     the tables that replaced the dropped files, and would silently lose their writes.
//   - The guard gets a new stamp before the catalog does. Otherwise a crash in between would lock out
//     the right folder.
//   - If a WAL file cannot be read to its end, the open fails. Otherwise RocksDB could take the error
//     for the end of the log, and drop the rest.
package walfs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/front/plugin/uri"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	// maxAttempts bounds the retries of a reader that races with the owner.
	maxAttempts = 8
	// RocksDB lists a folder several times before it acts on an error. For outageMemory after one call
	// has timed out, the next ones fail at once.
	outageMemory = time.Second
)

// FS is the cluster's part of a RocksDB FileSystem. It is safe for concurrent use.
type FS struct {
	uri     uri.URI
	cluster string
	client  *client.Client
	holds   *holds
	stop    context.CancelFunc
	upkeep  sync.WaitGroup
	// passes counts the reads of CURRENT, with which each open and each catching up begins.
	passes atomic.Uint64

	mu sync.Mutex
	// root is the database's folder, or empty until one is seen.
	root    string
	catalog catalog
	owner   *owner
	// readErr is why RocksDB did not get all of a WAL file during this open.
	readErr  error
	broken   streamfile.Broken
	outage   error
	outageAt time.Time
}

// Open does not contact the cluster.
func Open(u uri.URI) (*FS, error) {
	c, err := u.Connect()
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &FS{uri: u, cluster: u.ClusterID(), client: c, holds: newHolds(ctx, c, u.Name), stop: stop}
	s.upkeep.Go(func() {
		for wait.For(ctx, upkeepEvery) {
			s.holds.tend()
		}
	})
	return s, nil
}

// Close ends the connection.
func (s *FS) Close() error {
	defer time.AfterFunc(time.Second, s.stop).Stop() // a lease is not worth waiting out an outage for
	s.holds.tend()
	s.stop()
	s.upkeep.Wait()
	return s.client.Close()
}

// key returns the catalog's name for a canonical path.
func (s *FS) key(path string) string { return paths.Key(s.root, path) }

// refreshFor brings the catalog up to date if it may list files in dir, and else returns ErrLocal.
func (s *FS) refreshFor(dir string) error {
	if s.owner != nil {
		return nil
	}
	// RocksDB's archive lies one level below the WAL files.
	candidates := []string{dir}
	if filepath.Base(dir) == "archive" {
		candidates = append(candidates, filepath.Dir(dir))
	}
	if s.root != "" && (s.key(dir) == s.catalog.Dir || s.key(filepath.Dir(dir)) == s.catalog.Dir) {
		candidates = append(candidates, s.root)
	}
	for _, root := range candidates {
		c, err := s.attach(root)
		if s.uri.AllFiles && errors.Is(err, errAllFiles) {
			break // the other mode has seen this path first, and found it local
		}
		if err != nil || c.guard != nil {
			return err
		}
	}
	return paths.ErrLocal
}

// attach reads a folder's CURRENT and, if that has a guard, the matching catalog.
func (s *FS) attach(root string) (current, error) {
	path := filepath.Join(root, currentName)
	c, err := readCurrent(path)
	for attempt := 1; err == nil && c.guard != nil; attempt++ {
		var latest catalog
		if latest, err = s.fetchCatalog(); err != nil {
			break
		}
		refusal := s.checkBelongs(root, c.guard, latest)
		if refusal == nil {
			s.root, s.catalog = root, latest
			break
		}
		// The owner may have moved on between the two reads.
		seen := *c.guard
		if c, err = readCurrent(path); err == nil && c.guard != nil && (*c.guard == seen || attempt == maxAttempts) {
			err = refusal
		}
	}
	return c, err
}

// fetchCatalog is loadCatalog, but does not wait again for a cluster that has just timed out.
func (s *FS) fetchCatalog() (catalog, error) {
	if s.outage != nil && time.Since(s.outageAt) < outageMemory {
		return catalog{}, s.outage
	}
	c, err := s.loadCatalog()
	if errors.Is(err, client.ErrUnavailable) {
		s.outage, s.outageAt = err, time.Now()
	}
	return c, err
}

// lookup finds a file in the catalog, or returns ErrLocal.
func (s *FS) lookup(path string) (key string, f file, err error) {
	dir, name, err := paths.Split(path)
	if err == nil {
		err = s.refreshFor(dir)
	}
	if err != nil {
		return "", file{}, err
	}
	key = s.key(filepath.Join(dir, name))
	f, ok := s.catalog.Files[key]
	if !ok {
		return key, file{}, paths.ErrLocal
	}
	return key, f, nil
}

// ReadCurrent returns what RocksDB wrote to a CURRENT file that has a guard.
// Every open starts with it.
func (s *FS) ReadCurrent(path string) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir, _, err := paths.Split(path)
	if err != nil {
		return "", err
	}
	var c current
	if s.owner == nil {
		if err := s.broken.Err(); err != nil {
			return "", err
		}
		s.readErr = nil
		s.passes.Add(1)
		c, err = s.attach(dir)
	} else if c, err = readCurrent(path); c.guard != nil && dir != s.root {
		err = s.inUse()
	}
	if err == nil && (c.guard == nil || c.damaged) {
		err = paths.ErrLocal
	}
	return c.plain, err
}

// ReplaceCurrent renames a file to CURRENT, and keeps the guard.
func (s *FS) ReplaceCurrent(from, to string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir, _, err := paths.Split(to)
	if err != nil {
		return err
	}
	if s.owner == nil || s.owner.guard == nil || dir != s.root {
		return paths.ErrLocal
	}
	plain, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	// RepairDB has set the old MANIFEST aside by now. An open that starts afresh would go on to delete the tables.
	if manifests, _ := fs.Glob(os.DirFS(dir), "MANIFEST-*"); s.owner.damaged && len(manifests) > 1 {
		return errors.New("the database has lost its CURRENT file; run RepairDB through the plugin")
	}
	s.owner.damaged = false
	if err := (current{plain: string(plain), guard: s.owner.guard}).write(dir, currentName, from); err != nil {
		return err
	}
	_ = os.Remove(from) // RocksDB purges temporary files too
	return nil
}

// List returns the names of the cluster's files in a folder.
func (s *FS) List(dir string) (names []string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if dir, err = paths.Canonical(dir); err == nil {
		err = s.refreshFor(dir)
	}
	if err != nil {
		return nil, err
	}
	dir = s.key(dir)
	for key := range s.catalog.Files {
		if filepath.Dir(key) == dir {
			names = append(names, filepath.Base(key))
		}
	}
	slices.Sort(names)
	return names, nil
}

// Stat returns a file's size and the time of its last change, in Unix seconds.
func (s *FS) Stat(path string) (size uint64, modified int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, f, err := s.lookup(path)
	if err == nil {
		if f, err = s.refreshSize(f); s.deletedByOwner(f, err) {
			err = paths.ErrLocal
		}
	}
	return f.Size, f.Modified, err
}

// refreshSize brings a file's size up to date.
func (s *FS) refreshSize(f file) (file, error) {
	if !f.Open {
		return f, nil
	}
	if s.owner != nil && s.owner.writers[f.ID] != nil {
		w := s.owner.writers[f.ID]
		f.Size, f.Modified = w.size.Load(), w.modified.Load()
		return f, nil
	}
	info, err := s.stream(f.ID).Info(context.Background())
	if err = s.checkStream(f, info, err); err != nil {
		return f, err
	}
	// The time of another process's last append is unknown. Too late a time only keeps the file longer.
	f.Size, f.Modified = info.Bytes, time.Now().Unix()
	return f, nil
}

var errTampered = errors.New("has been deleted or trimmed")

// checkStream takes the result of asking for a file's stream, and reports errTampered if the stream
// has lost bytes that the catalog lists.
func (s *FS) checkStream(f file, info client.StreamInfo, err error) error {
	if errors.Is(err, client.ErrNoStream) || errors.Is(err, client.ErrTrimmed) || err == nil && (info.First > 0 || info.Bytes < f.Size) {
		return fmt.Errorf("the WAL in stream %s/%s %w; if no backup of the cluster has it, go on without its writes by adding &adopt=%s to the URI",
			s.catalogName(), f.ID, errTampered, s.catalog.Stamp)
	}
	return err
}

// deletedByOwner reports whether a file's stream is gone only because the owner has just deleted the file.
func (s *FS) deletedByOwner(f file, err error) bool {
	if !errors.Is(err, errTampered) {
		return false
	}
	latest, err := s.fetchCatalog()
	_, _, listed := latest.find(f.ID)
	return err == nil && !listed
}

// Recovered fails if this open could not read all of its WAL. Under some options
// RocksDB takes a read error for the end of the file, so the plugin fails the
// open's next step too.
func (s *FS) Recovered() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.readErr
}

// failRead notes a read error for Recovered, and returns it.
func (s *FS) failRead(err error) error {
	if s.readErr == nil && (s.owner == nil || !s.owner.recovered) {
		s.readErr = fmt.Errorf("the WAL could not be read to its end: %w", err)
	}
	return err
}
