package walfs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/lease"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/front/plugin/uri"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// owner is the state that an FS has while it may change the database's files. That right ends when
// another FS locks the database.
type owner struct {
	// writer appends to the catalog. It is nil once the database has left the cluster.
	writer *client.Writer
	// guard is what CURRENT holds. It is nil until the first WAL file is due.
	guard *guard
	// guarded says that CURRENT had a guard when the folder was locked.
	guarded bool
	// damaged says that CURRENT was, and has not been replaced since.
	damaged bool
	// writers has the files that are open for appending, by id.
	writers map[string]*Writer
	// recovered is set by the first new WAL file, which RocksDB creates after it has read the old.
	recovered bool
	failed    error
}

func (s *FS) inUse() error {
	return fmt.Errorf("the name %q is in use for %s; each database needs a name and a FileSystem of its own", s.uri.Name, s.root)
}

// adopting reports whether the URI's adopt parameter names the present stamp, and so overrides a
// refusal. Adoption changes the stamp, so a parameter that is left in the URI overrides nothing
// later.
func (s *FS) adopting(g *guard, c catalog) bool {
	return s.uri.Adopt != "" && s.uri.Adopt == adoptionStamp(g, c)
}

func adoptionStamp(g *guard, c catalog) string {
	if len(c.Files) == 0 && g != nil {
		return g.Stamp
	}
	return c.Stamp
}

// checkBelongs refuses a catalog that is not the WAL of the folder with this guard.
func (s *FS) checkBelongs(root string, g *guard, c catalog) error {
	var why string
	switch {
	case s.adopting(g, c), g == nil && len(c.Files) == 0:
		return nil
	case g == nil:
		// Only the user knows which it is, and neither step loses a write.
		return fmt.Errorf("the name %q belongs to another database than %s, or that folder has lost its tie to it. "+
			"For another database, or one restored from a backup, choose another name. "+
			"If it is this one, repaired without the plugin or restored with keep_log_files, add &adopt=%s to the URI to recover its WAL",
			s.uri.Name, root, c.Stamp)
	case g.Name != s.uri.Name:
		why = fmt.Sprintf("%s keeps its WAL under the name %q, not %q", root, g.Name, s.uri.Name)
	case g.Cluster != s.cluster:
		why = fmt.Sprintf("%s keeps its WAL in cluster %s, but %s is cluster %s", root, g.Cluster, s.uri.ClusterFile, s.cluster)
	case c.Database == "":
		why = fmt.Sprintf("the WAL of %s is gone: the cluster has no stream %s", root, s.catalogName())
	case c.Database != g.Database:
		why = fmt.Sprintf("the name %q now belongs to another database than %s", s.uri.Name, root)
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
	root, err := paths.Canonical(dir)
	if err != nil {
		return err
	}
	c, err := readCurrent(filepath.Join(root, currentName))
	if err != nil {
		return err
	}
	s.root, s.catalog, s.readErr, s.owner = root, catalog{}, nil, &owner{guarded: c.guard != nil, damaged: c.damaged && c.guard != nil, writers: map[string]*Writer{}}
	if !s.uri.Leave || c.guard != nil {
		err = s.takeOver(c.guard)
	}
	if err != nil {
		s.root, s.catalog, s.owner = "", catalog{}, nil
	}
	return err
}

// Release moves the WAL of the database in a folder back to the local disk, for its switch to the
// other mode, and returns the key of its wal_dir. The caller holds RocksDB's lock on the folder.
// ready is called once the name is known to be that folder's.
func Release(u uri.URI, dir string, ready func() error) (walDir string, err error) {
	s, err := Open(u)
	if err != nil {
		return "", err
	}
	defer s.Close()
	if err := s.Lock(dir); err != nil {
		return "", err
	}
	if err := ready(); err != nil {
		return "", err
	}
	walDir = s.catalog.Dir
	return walDir, s.moveOut()
}

// takeOver fences the catalog, which ends the old owner's power to create, rename
// and delete, and then the files that it had open. Whatever it appends in between
// is still read, because recovery starts only afterwards.
func (s *FS) takeOver(g *guard) error {
	ctx := context.Background()
	// A folder that will be refused must not fence the rightful owner.
	c, err := s.fetchCatalog()
	if err != nil {
		return err
	}
	if err := s.checkBelongs(s.root, g, c); err != nil {
		return err
	}
	// List the streams before the fence. One that exists now and is not in the catalog after the fence
	// can never be added, so it is safe to delete.
	streams, err := streamfile.List(ctx, s.client, s.uri.Name)
	if err != nil {
		return err
	}
	w, err := s.client.Stream(s.catalogName()).Fence(ctx)
	if err != nil {
		return err
	}
	if c, err = readCatalog(w.Stream, w.Start); err != nil {
		return err
	}
	if err := s.checkBelongs(s.root, g, c); err != nil {
		return err
	}
	s.owner.writer, s.catalog = w, c
	if err := s.claim(g); err != nil {
		return err
	}
	s.holds.discard(slices.DeleteFunc(slices.Collect(maps.Keys(streams)), func(id string) bool {
		_, _, listed := s.catalog.find(id)
		return listed || lease.IsLease(id)
	})...)
	return nil
}

// claim closes the previous owner's files, and commits the catalog as this folder's.
func (s *FS) claim(g *guard) error {
	next, adopting := s.catalog.clone(), s.adopting(g, s.catalog)
	for key, f := range next.Files {
		if !f.Open && !adopting {
			continue
		}
		switch f, err := s.fenceFile(f); {
		case err == nil:
			next.Files[key] = f
		case adopting && errors.Is(err, errTampered):
			delete(next.Files, key)
		default:
			return err
		}
	}
	if g == nil || adopting {
		next.Version, next.Database, next.Stamp = formatVersion, streamfile.NewID(), streamfile.NewID()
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

// fenceFile fences a file's stream, and returns the file as it then ends.
func (s *FS) fenceFile(f file) (file, error) {
	// A fence would bring a deleted stream back empty, so look first.
	f.Open = true
	f, err := s.refreshSize(f)
	if err != nil {
		return f, err
	}
	w, err := s.stream(f.ID).Fence(context.Background())
	if err != nil {
		return f, err
	}
	if err := s.checkStream(f, w.Start, nil); err != nil {
		return f, err
	}
	f.Open, f.Size = false, w.Start.Bytes
	return f, nil
}

// guardFolder makes CURRENT accept the catalog as it is, and with the given stamp.
func (s *FS) guardFolder(stamp string) error {
	g := &guard{Version: formatVersion, Cluster: s.cluster, Name: s.uri.Name, Database: s.catalog.Database, Stamp: stamp, Previous: s.catalog.Stamp}
	if err := setGuard(s.root, g); err != nil {
		return err
	}
	s.owner.guard = g
	return nil
}

// restamp commits a catalog under a new stamp, which puts copies of the folder out of date. It is for
// changes after which some writes can no longer be recovered from the cluster alone.
func (s *FS) restamp(next catalog) error {
	if s.owner.failed != nil {
		return s.owner.failed
	}
	next.Stamp = streamfile.NewID()
	if err := s.guardFolder(next.Stamp); err != nil {
		return err
	}
	return s.commit(next)
}

// freeName deletes the catalog and then all the streams that were there before, claimed or not: no owner is left to wait.
func (s *FS) freeName() error {
	ctx := context.Background()
	streams, err := streamfile.List(ctx, s.client, s.uri.Name)
	if err != nil {
		return err
	}
	if err := s.owner.writer.Delete(ctx); err != nil {
		return err
	}
	for id := range streams {
		_ = streamfile.Drop(ctx, s.client, s.uri.Name, id) // the name's next owner finds what is left
	}
	return nil
}

// moveOut copies the files to the local disk, and only then lifts the guard and frees the name.
func (s *FS) moveOut() error {
	for key, f := range s.catalog.Files {
		path := paths.Path(s.root, key)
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
	if err := s.freeName(); err != nil {
		return fmt.Errorf("the WAL is local now, but the stream %s is left: %w", s.catalogName(), err)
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
	defer func() { s.owner, s.readErr = nil, nil }()
	if o == nil || o.writer == nil || o.failed != nil {
		return nil
	}
	for key := range s.catalog.Files {
		if !o.guarded || !s.isDiscarded(key) {
			return nil
		}
	}
	if c, err := readCurrent(filepath.Join(s.root, currentName)); err != nil || c.guard != nil {
		return err
	}
	return errors.Join(s.freeName(), removeSpare(s.root))
}

// isDiscarded reports whether a file is trash, or one that RepairDB is done with.
// No recovery reads those, and DestroyDB passes them over.
func (s *FS) isDiscarded(key string) bool {
	return strings.HasSuffix(key, ".trash") || filepath.Dir(key) == filepath.Join(s.catalog.Dir, "lost")
}
