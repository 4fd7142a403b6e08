package walfs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"time"

	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
)

var errNotOwner = errors.New("the WAL can be changed only while the database is open for writing")

// Create makes an empty file. Unless RocksDB has said that it is a WAL, only a
// file in the database's own folder is one: the rest are checkpoints and backups.
func (s *FS) Create(path string, isWAL bool) (*Writer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir, name, err := paths.Split(path)
	switch {
	case err != nil:
		return nil, err
	case s.owner == nil && isWAL:
		return nil, errNotOwner
	case s.owner == nil, s.owner.writer == nil, !isWAL && dir != s.root:
		return nil, paths.ErrLocal
	}
	if err := s.checkBeforeCreate(s.key(dir)); err != nil {
		return nil, err
	}
	// Move the WAL to the local disk only now that wal_dir is known. If the check above refuses, the
	// guard must still be in place.
	if s.uri.Leave {
		if err := s.moveOut(); err != nil {
			return nil, err
		}
		return nil, paths.ErrLocal
	}
	f := file{ID: streamfile.NewID(), Open: true, Modified: time.Now().Unix()}
	w := s.newWriter(f)
	if w.stream, err = s.stream(f.ID).Fence(context.Background()); err != nil {
		return nil, err
	}
	next, key := s.catalog.clone(), s.key(filepath.Join(dir, name))
	old, replaced := next.Files[key]
	next.Dir, next.Files[key] = s.key(dir), f
	if replaced {
		err = s.commitWithout(next, old)
	} else {
		err = s.commit(next)
	}
	if err != nil {
		return nil, err
	}
	s.owner.recovered, s.owner.writers[f.ID] = true, w
	return w, nil
}

// checkBeforeCreate fails the open if recovery may have missed writes. It is the last chance: once
// RocksDB has a new WAL file, it records that the old ones are no longer needed. It also writes the
// guard of a new database.
func (s *FS) checkBeforeCreate(dir string) error {
	if err := errors.Join(s.readErr, s.owner.failed); err != nil {
		return err
	}
	for key := range s.catalog.Files {
		if old := s.catalog.Dir; dir != old && filepath.Dir(key) == old && filepath.Ext(key) == ".log" {
			return fmt.Errorf("wal_dir has changed from %q to %q, so %s was not recovered; to move WAL files, first leave the plugin with the old wal_dir", old, dir, key)
		}
	}
	if s.owner.guard == nil {
		return s.guardFolder(s.catalog.Stamp)
	}
	return nil
}

// Restamp puts every copy of a folder out of date, if it is the owner's.
func (s *FS) Restamp(dir string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	dir, err := paths.Canonical(dir)
	if err != nil || s.owner == nil || s.owner.guard == nil || dir != s.root {
		return err
	}
	return s.restamp(s.catalog)
}

// commitWithout commits a catalog that no longer lists a file, and drops its bytes.
func (s *FS) commitWithout(next catalog, gone file) error {
	if err := s.restamp(next); err != nil {
		return err
	}
	s.holds.discard(gone.ID)
	return nil
}

// lookupOwned is lookup for a caller that will change the file. It fails unless s is the owner and
// has met no failure.
func (s *FS) lookupOwned(path string) (string, file, error) {
	key, f, err := s.lookup(path)
	switch {
	case err != nil:
	case s.owner == nil:
		err = errNotOwner
	default:
		err = errors.Join(s.readErr, s.owner.failed)
	}
	return key, f, err
}

// Reopen opens a file for appending.
func (s *FS) Reopen(path string) (*Writer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, f, err := s.lookupOwned(path)
	if err != nil {
		return nil, err
	}
	if s.owner.writers[f.ID] != nil {
		return nil, errors.New("the file is already open for writing")
	}
	w := s.newWriter(f)
	s.owner.writers[f.ID] = w
	return w, nil
}

// Delete removes a file.
func (s *FS) Delete(path string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, f, err := s.lookupOwned(path)
	if err != nil {
		return err
	}
	next := s.catalog.clone()
	delete(next.Files, key)
	return s.commitWithout(next, f)
}

// Rename moves a file, in place of any that has the new name.
func (s *FS) Rename(from, to string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, f, err := s.lookupOwned(from)
	if err != nil {
		return err
	}
	target, old, err := s.lookup(to)
	if err != nil && !errors.Is(err, paths.ErrLocal) || target == key {
		return err
	}
	next := s.catalog.clone()
	delete(next.Files, key)
	next.Files[target] = f
	if old.ID != "" {
		return s.commitWithout(next, old)
	}
	return s.restamp(next)
}

// Truncate shortens a file that is not open for writing.
func (s *FS) Truncate(path string, size uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, f, err := s.lookupOwned(path)
	if err != nil {
		return err
	}
	if s.owner.writers[f.ID] != nil {
		return errors.New("the file is open for writing")
	}
	_, err = s.truncate(f.ID, size)
	return err
}

// truncate copies the part to keep, since a stream cannot lose its end. RocksDB
// itself only ever truncates a WAL file to the size that it has.
func (s *FS) truncate(id string, size uint64) (file, error) {
	key, old, ok := s.catalog.find(id)
	if !ok {
		return old, errDeleted
	}
	old, err := s.refreshSize(old)
	if err != nil || old.Size == size {
		return old, err
	}
	if size > old.Size {
		return old, fmt.Errorf("cannot truncate %d bytes to %d", old.Size, size)
	}
	f := file{ID: streamfile.NewID(), Size: size, Modified: time.Now().Unix()}
	w := s.newWriter(f)
	if w.stream, err = s.stream(f.ID).Fence(context.Background()); err != nil {
		return old, err
	}
	if _, err := io.CopyN(w, s.newCursor(old), int64(size)); err != nil {
		return old, err
	}
	next := s.catalog.clone()
	next.Files[key] = f
	return f, s.commitWithout(next, old)
}
