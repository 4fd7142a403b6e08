package dbfs

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
)

// List returns all the names in a folder that the cluster keeps: its files, and the local disk's others.
func (s *FS) List(path string) ([]string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir, err := paths.Canonical(path)
	if err != nil {
		return nil, err
	}
	p, err := s.locateDir(dir, browsing)
	if err != nil {
		if errors.Is(err, client.ErrUnavailable) && s.locked == "" {
			s.unlistable, s.unlistableAt = err, time.Now()
		}
		return nil, s.failRead(err)
	}
	names, err := localNames(dir)
	names = slices.DeleteFunc(names, func(name string) bool { return paths.IsFileName(name) || name == cache.Folder })
	keys := p.catalog.In(p.key)
	if p.owner == nil {
		keys = s.view.list(p.key)
	}
	for _, key := range keys {
		names = append(names, filepath.Base(key))
	}
	slices.Sort(names)
	return names, s.failRead(err)
}

// HasDir reports whether a folder is one of the database's, which need not exist on this host.
func (s *FS) HasDir(path string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir, err := paths.Canonical(path)
	has := func(root string, c *catalog.Catalog) bool {
		key := paths.Key(root, dir)
		return err == nil && (slices.Contains(c.Dirs, key) || len(c.In(key)) > 0)
	}
	return s.owner != nil && has(s.owner.root, &s.owner.log.Catalog) ||
		slices.ContainsFunc(s.roots.all(), func(root string) bool { return has(root, &s.view.Catalog) })
}

// Stat returns a file's size and the time of its last change, in Unix seconds.
func (s *FS) Stat(path string) (size uint64, modified int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	name, why := filepath.Base(path), lookingUp
	if name == currentName {
		why = browsing
	} else if isTrash(name) {
		why = deleting // an SstFileManager looks for a free name first
	}
	p, f, err := s.find(path, why)
	if err == nil {
		f, err = s.measure(p, f)
	}
	// The size of OPTIONS is the one step of a read-only open, after the WAL, whose failure no option ignores.
	if err == nil && p.owner == nil && strings.HasPrefix(name, "OPTIONS-") {
		err = s.readErr
	}
	return f.Size, f.Modified, s.failRead(err)
}

func (s *FS) measure(p place, f catalog.File) (catalog.File, error) {
	if p.owner != nil && p.owner.writers[f.ID] != nil {
		w := p.owner.writers[f.ID]
		f.Size, f.Modified = w.size.Load(), w.modified.Load()
		return f, nil
	}
	if size, ok := s.view.manifests[f.ID]; ok && p.owner == nil {
		f.Size = size
		return f, nil
	}
	if f.Open {
		f.Modified = max(f.Modified, p.catalog.Written.Unix())
	}
	return s.remote.measure(f)
}

// Reader reads one file from its start. It takes one call at a time.
type Reader struct {
	fs     *FS
	file   catalog.File
	source *streamfile.Source
	// viewed says that the file is read through the view, which may end before it does.
	viewed bool
	isWAL  bool
	failed error
}

// hold finds a file, and keeps its stream until releaseStream.
func (s *FS) hold(path string, why access) (place, catalog.File, error) {
	p, f, err := s.find(path, why)
	if err != nil {
		return p, f, s.failRead(err)
	}
	if s.open[f.ID]++; p.owner != nil {
		p.owner.opened = true
	}
	return p, f, nil
}

// OpenReader opens a file for reading.
func (s *FS) OpenReader(path string) (*Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	why := lookingUp
	if filepath.Base(path) == currentName {
		if why = opening; s.locked == "" && s.broken.Err() != nil {
			return nil, s.broken.Err()
		}
	}
	p, f, err := s.hold(path, why)
	if catalog.IsWAL(p.key) && filepath.Dir(p.key) == s.view.WALDir {
		s.view.unread = false
	}
	if err != nil {
		return nil, err
	}
	// ldb looks for the wal_dir of these options on the local disk, and goes on without the WAL if it is not there.
	if p.owner == nil && strings.HasPrefix(p.key, "OPTIONS-") && p.catalog.WALDir != "" {
		_ = os.MkdirAll(paths.Path(p.root, p.catalog.WALDir), 0o755) // it warns if this fails
	}
	source := streamfile.NewSource(s.remote.cursor(f), paths.Path(p.root, p.key), func() bool { return hasLeft(p.root) })
	return &Reader{fs: s, file: f, source: source, viewed: p.owner == nil, isWAL: catalog.IsWAL(p.key)}, nil
}

// Fill reads len(p) bytes, or fewer only where the file ends. It may have grown by the next call.
func (r *Reader) Fill(p []byte) (int, error) {
	if r.failed != nil {
		return 0, r.failed
	}
	n, err := r.fill(p)
	if s := r.fs; err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if n, r.failed = 0, s.failRead(s.remote.explain(r.file, err)); r.viewed {
			s.broken.Add(r.source, r.failed)
		}
	}
	return n, r.failed
}

func (r *Reader) fill(p []byte) (int, error) {
	if !r.viewed {
		return r.source.Fill(p)
	}
	s := r.fs
	s.mu.Lock()
	s.view.usedAt = time.Now()
	limit, pass := s.view.limit(r.file.ID), s.view.passes
	s.mu.Unlock()
	if r.isWAL {
		return r.source.Tail(p, pass)
	}
	return r.source.Fill(p[:min(uint64(len(p)), limit-min(limit, r.source.Offset()))])
}

// Close lets the file's stream go.
func (r *Reader) Close() error {
	r.fs.mu.Lock()
	defer r.fs.mu.Unlock()
	r.fs.releaseStream(r.file.ID)
	r.fs.broken.Remove(r.source)
	return r.source.Close()
}
