package dbfs

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
)

// writable is locateFile for a file that is about to be made.
func (s *FS) writable(path string) (place, error) {
	p, err := s.locateFile(path, lookingUp)
	switch {
	case errors.Is(err, paths.ErrLocal) && s.owner != nil && paths.IsFileName(filepath.Base(path)):
		return s.keepDirOf(path)
	case err != nil:
		return p, err
	case p.owner == nil && len(p.catalog.Files) == 0:
		return p, cmp.Or(s.detach(p), paths.ErrLocal)
	case p.owner == nil:
		return p, errNotOwner
	}
	p.owner.opened = true
	return p, p.owner.log.Err()
}

// keepDirOf takes in the folder of a new file, if RocksDB has said that it is the database's. The
// others are checkpoints and backups.
func (s *FS) keepDirOf(path string) (place, error) {
	dir, _, err := paths.Split(path)
	if err != nil {
		return place{}, err
	}
	switch key := paths.Key(s.owner.root, dir); {
	case key == "blob_dir":
		return place{}, errors.New("files=all does not keep the stacked BlobDB's files; use enable_blob_files")
	case !slices.Contains(s.owner.named, key):
		return place{}, paths.ErrLocal
	default:
		if err := s.owner.keep(key); err != nil {
			return place{}, err
		}
	}
	return s.writable(path)
}

func (s *FS) detach(p place) error {
	if err := s.remote.detach(p.root, p.catalog, s.roots.deleted); err != nil {
		return err
	}
	s.roots = roots{local: true}
	return nil
}

// unlocked runs something slow, and then checks that the owner is still the same.
func (s *FS) unlocked(o *owner, slow func() error) error {
	s.mu.Unlock()
	err := slow()
	if s.mu.Lock(); err == nil && s.owner != o {
		return errNotOwner
	}
	return err
}

// Create makes an empty file, in place of any that has its name.
func (s *FS) Create(path string) (*Writer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, err := s.writable(path)
	if err == nil && catalog.IsWAL(p.key) && !p.owner.recovered {
		err = p.owner.beginWAL(filepath.Dir(p.key))
	}
	// A repair that was cut short may have left no MANIFEST to set aside.
	if err == nil && isManifest(p.key) && p.catalog.Repairing {
		err = p.owner.beginRepair()
	}
	if err != nil {
		return nil, err
	}
	var u *upload
	err = s.unlocked(p.owner, func() (err error) {
		u, err = s.remote.startUpload(p.root, p.key)
		return err
	})
	if err == nil {
		err = p.owner.put(p.key, u.file)
	}
	if err != nil {
		if u != nil {
			u.close()
		}
		p.owner.failWrite(err, true)
		return nil, err
	}
	return s.newWriter(p, u.file, u), nil
}

// Reopen opens a file for appending.
func (s *FS) Reopen(path string) (*Writer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, err := s.writable(path)
	if err != nil {
		return nil, err
	}
	f, ok := p.catalog.Files[p.key]
	switch {
	case !ok:
		return nil, ErrAbsent
	case f.Open || p.owner.writers[f.ID] != nil:
		return nil, errors.New("the file is already open for writing")
	}
	return s.newWriter(p, f, nil), nil
}

// Truncate shortens a file that is not open for writing.
func (s *FS) Truncate(path string, size uint64) error {
	w, err := s.Reopen(path)
	if err != nil {
		return err
	}
	return cmp.Or(w.Truncate(size), w.Close())
}

// Delete removes a file.
func (s *FS) Delete(path string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, _, err := s.find(path, deleting)
	switch {
	case err != nil:
		return err
	case p.owner != nil:
		if err := p.owner.admitDelete(); err != nil {
			return err
		}
		return p.owner.commit(catalog.Change{Remove: []string{p.key}})
	case p.key == currentName:
		return s.detach(p)
	}
	// A restore deletes in any order, and ignores errors.
	if s.roots.deleted == nil {
		s.roots.deleted = map[string]bool{}
	}
	s.roots.deleted[p.key] = true
	return errNotOwner
}

// Rename moves a file, in place of any that has the new name. It may move into or out of the cluster.
func (s *FS) Rename(from, to string) error { return s.transfer(from, to, true) }

// Link copies a file into the cluster. Out of it the answer is errors.ErrUnsupported, on which a checkpoint copies.
func (s *FS) Link(from, to string) error { return s.transfer(from, to, false) }

func (s *FS) transfer(from, to string, move bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	why := lookingUp
	if isTrash(to) {
		why = deleting
	}
	source, f, err := s.find(from, why)
	switch {
	case errors.Is(err, paths.ErrLocal):
		err := s.copyIn(to, !move, func(p place) (catalog.File, error) { return s.remote.putLocal(p.root, p.key, from) })
		if err == nil && move {
			err = os.Remove(from)
		}
		return err
	case err != nil:
		return err
	case !move:
		return s.link(f, to)
	case source.owner == nil:
		return errNotOwner
	}
	return s.move(source, f, to, why)
}

func (s *FS) move(source place, f catalog.File, to string, why access) error {
	o := source.owner
	if why == deleting {
		if err := o.admitDelete(); err != nil {
			return err
		}
	}
	if isManifest(source.key) && filepath.Base(filepath.Dir(to)) == "lost" {
		if err := o.beginRepair(); err != nil {
			return err
		}
	}
	change := catalog.Change{Remove: []string{source.key}}
	switch target, err := s.locateFile(to, lookingUp); {
	case errors.Is(err, paths.ErrLocal):
		if err := s.remote.download(f, s.remote.cursor(f), to); err != nil {
			return err
		}
	case err != nil:
		return err
	case target.owner == nil:
		return errNotOwner
	default:
		change.Put = map[string]catalog.File{target.key: f}
	}
	return o.commit(change)
}

func (s *FS) link(f catalog.File, to string) error {
	s.open[f.ID]++
	defer s.releaseStream(f.ID)
	err := s.copyIn(to, true, func(p place) (catalog.File, error) { return s.remote.put(p.root, p.key, s.remote.cursor(f)) })
	if errors.Is(err, paths.ErrLocal) {
		return fmt.Errorf("the file is in the cluster: %w", errors.ErrUnsupported)
	}
	return err
}

// copyIn lists the file that upload makes.
func (s *FS) copyIn(to string, exclusive bool, upload func(place) (catalog.File, error)) error {
	p, err := s.writable(to)
	if err != nil {
		return err
	}
	if _, taken := p.catalog.Files[p.key]; taken && exclusive {
		return fmt.Errorf("%s: %w", to, fs.ErrExist)
	}
	var f catalog.File
	err = s.unlocked(p.owner, func() (err error) {
		f, err = upload(p)
		return err
	})
	if err != nil {
		return err
	}
	return p.owner.put(p.key, f)
}
