package walfs

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/durable"
)

// owner is the right to change the database's files, until somebody else locks it.
type owner struct {
	// writer is the catalog's. It is nil once the database has left the cluster.
	writer *client.Writer
	// guard is what CURRENT holds. It is nil until the first WAL file is due.
	guard *guard
	// guarded says that CURRENT had a guard when the folder was locked.
	guarded bool
	// writers has the files that are open for appending, by id.
	writers map[string]*Writer
	// recovered is set by the first new WAL file, which RocksDB creates after it has read the old.
	recovered bool
	failed    error
}

func (s *FS) inUse() error {
	return fmt.Errorf("the name %q is in use for %s; each database needs a name and a FileSystem of its own", s.name, s.root)
}

// adopting reports whether the URI overrides the refusal of this very state.
// Adoption changes the stamp, so a URI that is left that way overrides nothing later.
func (s *FS) adopting(g *guard, c catalog) bool {
	return s.adopt != "" && s.adopt == adoptionStamp(g, c)
}

func adoptionStamp(g *guard, c catalog) string {
	if len(c.Files) == 0 && g != nil {
		return g.Stamp
	}
	return c.Stamp
}

// match refuses a catalog that is not the WAL of the folder with this guard.
func (s *FS) match(root string, g *guard, c catalog) error {
	var why string
	switch {
	case s.adopting(g, c), g == nil && len(c.Files) == 0:
		return nil
	case g == nil:
		why = fmt.Sprintf("the name %q belongs to another database than %s; choose another name or, if that database is gone for good, run `eyewall log delete %s`",
			s.name, root, s.catalogName())
	case g.Name != s.name:
		why = fmt.Sprintf("%s keeps its WAL under the name %q, not %q", root, g.Name, s.name)
	case g.Cluster != s.cluster:
		why = fmt.Sprintf("%s keeps its WAL in cluster %s, but %s is cluster %s", root, g.Cluster, s.clusterFile, s.cluster)
	case c.Database == "":
		why = fmt.Sprintf("the WAL of %s is gone: the cluster has no stream %s", root, s.catalogName())
	case c.Database != g.Database:
		why = fmt.Sprintf("the name %q now belongs to another database than %s", s.name, root)
	case c.Stamp != g.Stamp && c.Stamp != g.Previous:
		why = fmt.Sprintf("%s is an out-of-date copy: another folder has since been opened for writing, or has changed", root)
	default:
		return nil
	}
	return fmt.Errorf("%s (&adopt=%s in the URI overrides this, and may lose writes)", why, adoptionStamp(g, c))
}

// Lock makes s the owner of the database in a folder, and fences any other.
// The caller holds RocksDB's lock on the folder.
func (s *FS) Lock(dir string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.owner != nil {
		return s.inUse()
	}
	root, err := canonical(dir)
	if err != nil {
		return err
	}
	c, err := readCurrent(filepath.Join(root, currentName))
	if err != nil {
		return err
	}
	s.root, s.catalog, s.unread, s.owner = root, catalog{}, nil, &owner{guarded: c.guard != nil, writers: map[string]*Writer{}}
	if !s.leave || c.guard != nil {
		err = s.takeOver(c.guard)
	}
	if err != nil {
		s.root, s.catalog, s.owner = "", catalog{}, nil
	}
	return err
}

// takeOver fences the catalog, which ends the old owner's power to create, rename
// and delete, and then the files that it had open. Whatever it appends in between
// is still read, because recovery starts only afterwards.
func (s *FS) takeOver(g *guard) error {
	ctx := context.Background()
	// A folder that will be refused must not fence the rightful owner.
	c, err := s.peek()
	if err != nil {
		return err
	}
	if err := s.match(s.root, g, c); err != nil {
		return err
	}
	// A stream that predates the fence, and is not in the catalog then, never will be.
	var streams []string
	for info, err := range s.client.Streams(ctx, s.catalogName()+"/") {
		if err != nil {
			return err
		}
		streams = append(streams, filepath.Base(info.Name))
	}
	w, err := s.client.Stream(s.catalogName()).Fence(ctx)
	if err != nil {
		return err
	}
	if c, err = readCatalog(w.Stream, w.Start); err != nil {
		return err
	}
	if err := s.match(s.root, g, c); err != nil {
		return err
	}
	s.owner.writer, s.catalog = w, c
	if err := s.claim(g); err != nil {
		return err
	}
	for _, id := range streams {
		if _, _, listed := s.catalog.find(id); !listed {
			s.discard(id)
		}
	}
	return nil
}

// claim closes the previous owner's files, and commits the catalog as this folder's.
func (s *FS) claim(g *guard) error {
	next, adopting := s.catalog.clone(), s.adopting(g, s.catalog)
	for key, f := range next.Files {
		if !f.Open && !adopting {
			continue
		}
		switch f, err := s.seize(f); {
		case err == nil:
			next.Files[key] = f
		case adopting && errors.Is(err, errTampered):
			delete(next.Files, key)
		default:
			return err
		}
	}
	if g == nil || adopting {
		next.Version, next.Database, next.Stamp = formatVersion, newID(), newID()
	}
	if err := s.commit(next); err != nil {
		return err
	}
	if adopting {
		return s.guardFolder(next.Stamp)
	}
	s.owner.guard = g
	return nil
}

// seize fences a file's stream, and returns the file as it then ends.
func (s *FS) seize(f file) (file, error) {
	// A fence would bring a deleted stream back empty, so look first.
	f.Open = true
	f, err := s.measure(f)
	if err != nil {
		return f, err
	}
	w, err := s.stream(f.ID).Fence(context.Background())
	if err != nil {
		return f, err
	}
	if err := s.intact(f, w.Start, nil); err != nil {
		return f, err
	}
	f.Open, f.Size = false, w.Start.Bytes
	return f, nil
}

// guardFolder makes CURRENT accept the catalog as it is, and with the given stamp.
func (s *FS) guardFolder(stamp string) error {
	g := &guard{Version: formatVersion, Cluster: s.cluster, Name: s.name, Database: s.catalog.Database, Stamp: stamp, Previous: s.catalog.Stamp}
	if err := setGuard(s.root, g); err != nil {
		return err
	}
	s.owner.guard = g
	return nil
}

// restamp is commit for a change after which the cluster no longer backs some writes.
func (s *FS) restamp(next catalog) error {
	if s.owner.failed != nil {
		return s.owner.failed
	}
	next.Stamp = newID()
	if err := s.guardFolder(next.Stamp); err != nil {
		return err
	}
	return s.commit(next)
}

// discard deletes a stream that no catalog lists. If that fails, the next owner does it.
func (s *FS) discard(id string) { _ = s.stream(id).Delete(context.Background()) }

// moveOut copies the files to the local disk, and only then lifts the guard and frees the name.
func (s *FS) moveOut() error {
	for key, f := range s.catalog.Files {
		path := key
		if !filepath.IsAbs(key) {
			path = filepath.Join(s.root, key)
		}
		if err := s.copyOut(f, path); err != nil {
			return fmt.Errorf("copying %s from the cluster: %w", path, err)
		}
	}
	// This commit fails if another folder has taken over meanwhile.
	if err := s.restamp(s.catalog); err != nil {
		return err
	}
	if err := setGuard(s.root, nil); err != nil {
		return err
	}
	if err := s.owner.writer.Delete(context.Background()); err != nil {
		return fmt.Errorf("the WAL is local now, but the stream %s is left: %w", s.catalogName(), err)
	}
	for _, f := range s.catalog.Files {
		s.discard(f.ID)
	}
	s.catalog, s.owner = catalog{}, &owner{}
	return nil
}

func (s *FS) copyOut(f file, path string) error {
	if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return replaceLike(path, filepath.Join(s.root, currentName), s.newCursor(f))
}

// Unlock gives up ownership. It frees the name of a database that has been destroyed.
func (s *FS) Unlock() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	o := s.owner
	s.owner, s.unread = nil, nil
	if o == nil || o.writer == nil || o.failed != nil {
		return nil
	}
	for key := range s.catalog.Files {
		if !o.guarded || !s.setAside(key) {
			return nil
		}
	}
	if c, err := readCurrent(filepath.Join(s.root, currentName)); err != nil || c.guard != nil {
		return err
	}
	if err := o.writer.Delete(context.Background()); err != nil {
		return err
	}
	for _, f := range s.catalog.Files {
		s.discard(f.ID)
	}
	return nil
}

// setAside reports whether a file is trash, or one that RepairDB is done with.
// No recovery reads those, and DestroyDB passes them over.
func (s *FS) setAside(key string) bool {
	return strings.HasSuffix(key, ".trash") || filepath.Dir(key) == filepath.Join(s.catalog.Dir, "lost")
}
