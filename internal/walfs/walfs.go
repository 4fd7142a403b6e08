// Package walfs keeps one RocksDB database's WAL files in streams. It is the
// brain of the plugin in rocksdb/plugin, which asks it about every path that
// looks like a WAL file, and uses the local disk when the answer is ErrLocal.
//
// An FS is the database's owner between Lock and Unlock. At other times it only
// reads, fences nobody, and asks the cluster afresh at each call.
package walfs

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// ErrLocal means that a path is not the cluster's business.
var ErrLocal = errors.New("not kept in the cluster")

const (
	// maxAttempts bounds the retries of a reader that races with the owner.
	maxAttempts = 8
	// RocksDB lists a folder several times before it heeds an error. For
	// outageMemory after one timeout, the others are not waited for.
	outageMemory = time.Second
)

// FS is the cluster's part of a RocksDB FileSystem. It is safe for concurrent use.
type FS struct {
	options
	cluster string
	client  *client.Client

	mu sync.Mutex
	// root is the database's folder, or empty until one is seen.
	root    string
	catalog catalog
	owner   *owner
	// unread is why RocksDB did not get all of a WAL file during this open.
	unread   error
	outage   error
	outageAt time.Time
}

// Open parses an eyewall:// URI. It does not contact the cluster.
func Open(uri string) (*FS, error) {
	o, err := parseURI(uri)
	if err != nil {
		return nil, err
	}
	cluster, err := config.LoadCluster(o.clusterFile)
	if err != nil {
		return nil, err
	}
	ctx := inhouse.With(context.Background(), inhouse.Options{Cluster: &cluster})
	// A call from C is tied to its thread. With udp.Open that thread waits on the
	// socket itself; with Go's poller another would have to wake it.
	c, err := client.Open(ctx, client.Config{Timeout: o.timeout, Dataplane: udp.Open, LocalAddr: netip.IPv4Unspecified()})
	if err != nil {
		return nil, err
	}
	return &FS{options: o, cluster: config.FormatID(cluster.ID), client: c}, nil
}

// Close ends the connection.
func (s *FS) Close() error { return s.client.Close() }

// canonical gives every spelling of a folder one name, even if it does not exist.
func canonical(dir string) (string, error) {
	if !filepath.IsAbs(dir) {
		wd, err := os.Getwd()
		if err != nil {
			return "", err
		}
		dir = wd + "/" + dir
	}
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		return resolved, nil
	}
	return filepath.Clean(dir), nil
}

func split(path string) (dir, name string, err error) {
	dir, name = filepath.Split(path)
	dir, err = canonical(dir)
	return dir, name, err
}

// key returns the catalog's name for a canonical path.
func (s *FS) key(path string) string {
	if rel, err := filepath.Rel(s.root, path); err == nil && filepath.IsLocal(rel) {
		return rel
	}
	return path
}

// focus brings the catalog up to date if it may list files in dir, and else returns ErrLocal.
func (s *FS) focus(dir string) error {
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
		if c, err := s.attach(root); err != nil || c.guard != nil {
			return err
		}
	}
	return ErrLocal
}

// attach reads a folder's CURRENT and, if that has a guard, the matching catalog.
func (s *FS) attach(root string) (current, error) {
	path := filepath.Join(root, currentName)
	c, err := readCurrent(path)
	for attempt := 1; err == nil && c.guard != nil; attempt++ {
		var latest catalog
		if latest, err = s.peek(); err != nil {
			break
		}
		refusal := s.match(root, c.guard, latest)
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

// peek is loadCatalog, but does not wait again for a cluster that has just timed out.
func (s *FS) peek() (catalog, error) {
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
	dir, name, err := split(path)
	if err == nil {
		err = s.focus(dir)
	}
	if err != nil {
		return "", file{}, err
	}
	key = s.key(filepath.Join(dir, name))
	f, ok := s.catalog.Files[key]
	if !ok {
		return key, file{}, ErrLocal
	}
	return key, f, nil
}

// ReadCurrent returns what RocksDB wrote to a CURRENT file that has a guard.
// Every open starts with it.
func (s *FS) ReadCurrent(path string) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir, _, err := split(path)
	if err != nil {
		return "", err
	}
	var c current
	if s.owner == nil {
		s.unread = nil
		c, err = s.attach(dir)
	} else if c, err = readCurrent(path); c.guard != nil && dir != s.root {
		err = s.inUse()
	}
	if err == nil && c.guard == nil {
		err = ErrLocal
	}
	return c.plain, err
}

// ReplaceCurrent renames a file to CURRENT, and keeps the guard.
func (s *FS) ReplaceCurrent(from, to string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir, _, err := split(to)
	if err != nil {
		return err
	}
	if s.owner == nil || s.owner.guard == nil || dir != s.root {
		return ErrLocal
	}
	plain, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	if err := (current{plain: string(plain), guard: s.owner.guard}).write(dir, from); err != nil {
		return err
	}
	_ = os.Remove(from) // RocksDB purges temporary files too
	return nil
}

// List returns the names of the cluster's files in a folder.
func (s *FS) List(dir string) (names []string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if dir, err = canonical(dir); err == nil {
		err = s.focus(dir)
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
		if f, err = s.measure(f); s.retired(f, err) {
			err = ErrLocal
		}
	}
	return f.Size, f.Modified, err
}

// measure brings a file's size up to date.
func (s *FS) measure(f file) (file, error) {
	if !f.Open {
		return f, nil
	}
	if s.owner != nil && s.owner.writers[f.ID] != nil {
		w := s.owner.writers[f.ID]
		f.Size, f.Modified = w.size.Load(), w.modified.Load()
		return f, nil
	}
	info, err := s.stream(f.ID).Info(context.Background())
	if err = s.intact(f, info, err); err != nil {
		return f, err
	}
	// The time of another process's last append is unknown. Too late a time only keeps the file longer.
	f.Size, f.Modified = info.Bytes, time.Now().Unix()
	return f, nil
}

var errTampered = errors.New("has been deleted or trimmed")

// intact checks the result of asking for a file's stream.
func (s *FS) intact(f file, info client.StreamInfo, err error) error {
	if errors.Is(err, client.ErrNoStream) || errors.Is(err, client.ErrTrimmed) || err == nil && (info.First > 0 || info.Bytes < f.Size) {
		return fmt.Errorf("the WAL in stream %s/%s %w; to go on without its writes, add &adopt=%s to the URI",
			s.catalogName(), f.ID, errTampered, s.catalog.Stamp)
	}
	return err
}

// retired reports whether a file's stream is gone only because the owner has just deleted the file.
func (s *FS) retired(f file, err error) bool {
	if !errors.Is(err, errTampered) {
		return false
	}
	latest, err := s.peek()
	_, _, listed := latest.find(f.ID)
	return err == nil && !listed
}

// Recovered fails if this open could not read all of its WAL. Under some options
// RocksDB takes a read error for the end of the file, so the plugin fails the
// open's next step too.
func (s *FS) Recovered() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.unread
}

// failRead notes a read error for Recovered, and returns it.
func (s *FS) failRead(err error) error {
	if s.unread == nil && (s.owner == nil || !s.owner.recovered) {
		s.unread = fmt.Errorf("the WAL could not be read to its end: %w", err)
	}
	return err
}
