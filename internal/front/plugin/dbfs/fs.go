package dbfs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/front/plugin/uri"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// ErrAbsent says that the cluster keeps a path's folder, and has no such file.
var ErrAbsent = errors.New("no such file in the cluster")

var errNotOwner = errors.New("the files can be changed only while the database is open for writing")

// FS is the cluster's part of a RocksDB FileSystem. It is safe for concurrent use.
type FS struct {
	uri    uri.URI
	remote *remote
	filler *filler
	stop   context.CancelFunc
	upkeep sync.WaitGroup

	// mu is held across changes to the catalog, but never while a file is read or appended to.
	mu sync.Mutex
	// locked is the folder whose lock RocksDB holds. The takeover waits for its first step, which tells
	// an open from DestroyDB. Then there is an owner, or a refusal for all that follows.
	locked  string
	owner   *owner
	refusal error

	view  *view
	roots roots
	// open counts the readers and writers of each stream.
	open map[string]int
	// readErr is why a reader did not get all of a file since it last read CURRENT.
	readErr error
	// unlistable is why a folder last could not be listed.
	unlistable   error
	unlistableAt time.Time
	broken       streamfile.Broken
}

// Open does not contact the cluster.
func Open(u uri.URI) (*FS, error) {
	c, err := u.Connect()
	if err != nil {
		return nil, err
	}
	bulk, err := u.Connect()
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	r := newRemote(ctx, u.Name, u.Cluster.Logs, c, bulk)
	s := &FS{uri: u, remote: r, filler: newFiller(), stop: stop, view: newView(r), open: map[string]int{}}
	s.upkeep.Go(func() { s.filler.run(ctx) })
	s.upkeep.Go(func() {
		for wait.For(ctx, upkeepEvery) {
			s.tendOwner()
			s.tendView()
		}
	})
	return s, nil
}

// Close ends the connections.
func (s *FS) Close() error {
	defer time.AfterFunc(time.Second, s.stop).Stop() // a lease is not worth waiting out an outage for
	s.mu.Lock()
	s.view.release()
	s.mu.Unlock()
	s.stop()
	s.upkeep.Wait()
	return errors.Join(s.remote.client.Close(), s.remote.bulk.Close())
}

// Lock notes that RocksDB has taken its lock on a folder, as it does to write and never to read.
func (s *FS) Lock(dir string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.locked != "" {
		return fmt.Errorf("the name %q is in use for %s; each database needs a name and a FileSystem of its own", s.uri.Name, s.locked)
	}
	root, err := paths.Canonical(dir)
	if err != nil {
		return err
	}
	// DestroyDB lists the folder, ignores a failure, locks it, and reports that it has deleted all that it saw.
	if err := s.unlistable; err != nil && time.Since(s.unlistableAt) < time.Second {
		s.unlistable = nil
		return err
	}
	s.locked, s.readErr = root, nil
	s.roots.lock(root)
	return nil
}

// own carries out the takeover, once.
func (s *FS) own(destroying bool) error {
	if s.owner == nil && s.refusal == nil {
		if len(s.open) == 0 {
			s.view.release()
		}
		t := takeover{uri: &s.uri, remote: s.remote, destroying: destroying}
		s.owner, s.refusal = t.run(s.locked)
	}
	return s.refusal
}

// Unlock gives up ownership. It frees the name of a database that has been destroyed.
func (s *FS) Unlock() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	o := s.owner
	s.locked, s.owner, s.refusal = "", nil, nil
	if o == nil {
		return nil
	}
	if o.log.Err() == nil {
		s.remote.collect(s.unused(o.garbage))
	}
	return o.release()
}

// Owns reports whether the database is open for writing, with its files in the cluster.
func (s *FS) Owns() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.owner != nil
}

// NameDir notes a folder that the database uses for its WAL, or else for tables.
func (s *FS) NameDir(path string, forWAL bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir, err := paths.Canonical(path)
	if err != nil || s.owner == nil {
		return err
	}
	// A checkpoint that is opened through the same FileSystem names its own folder.
	key := paths.Key(s.owner.root, dir)
	if !s.owner.log.Keeps(key) && !slices.Contains(s.owner.named, key) && (forWAL || !durable.Exists(filepath.Join(dir, currentName))) {
		s.owner.named = append(s.owner.named, key)
	}
	return nil
}

const upkeepEvery = time.Second

// unused returns the garbage that this process does not have open.
func (s *FS) unused(garbage map[string]uint64) map[string]uint64 {
	garbage = maps.Clone(garbage)
	maps.DeleteFunc(garbage, func(id string, _ uint64) bool { return s.open[id] > 0 })
	return garbage
}

// tendOwner notes the time of the last write, and drops the streams of deleted files.
func (s *FS) tendOwner() {
	s.mu.Lock()
	defer s.mu.Unlock()
	o := s.owner
	if o == nil || o.log.Err() != nil {
		return
	}
	if o.wrote.Swap(false) {
		o.log.Touch(s.remote.ctx)
	}
	if garbage := s.unused(o.garbage); len(garbage) > 0 {
		s.mu.Unlock()
		dropped := s.remote.collect(garbage)
		s.mu.Lock()
		for _, id := range dropped {
			delete(o.garbage, id)
		}
	}
}

// tendView keeps a reader's claim alive, and as small as it can be. What fails is tried again next time.
func (s *FS) tendView() {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := s.view
	switch {
	case !v.lease.Held():
		return
	case !v.idle():
	case len(s.open) == 0:
		v.release()
		return
	default:
		_ = s.refreshView()
	}
	_ = v.claim(maps.Keys(s.open))
}

func (s *FS) refreshView() error {
	lost, err := s.view.refresh()
	for id := range lost {
		for _, root := range s.roots.opened {
			cache.Remove(root, id) // a table that is open keeps its copy
		}
	}
	return err
}

func (s *FS) releaseStream(id string) {
	if s.open[id]--; s.open[id] == 0 {
		delete(s.open, id)
	}
}

// failRead notes a failure to read, and returns it.
func (s *FS) failRead(err error) error {
	if err == nil || errors.Is(err, paths.ErrLocal) || errors.Is(err, ErrAbsent) {
		return err
	}
	if s.owner != nil {
		s.owner.failRead(err)
	} else if s.readErr == nil {
		s.readErr = fmt.Errorf("a file could not be read: %w", err)
	}
	return err
}
