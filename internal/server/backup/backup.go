// Package backup keeps a cluster's checkpoint in a folder, and may keep its later changes beside it:
//
//	rocksdb/              a RocksDB that stock tools can read
//	rocksdb/backup.json   its files and their checksums
//	incoming/             the next backup, until it is whole
//	previous/             the last backup, while the next takes its place
//	history/ERA/          the changes after a base, as package history keeps them
//	history/ERA/base/     that base, once a later era has taken rocksdb/
//
// At every instant rocksdb/, or else previous/, is a whole backup, so an interrupted backup never
// costs the last one. A base's manifest names its history, so replacing the base is the one step by which
// an era begins or is pruned. A Folder is locked against other processes, and is for one goroutine.
package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

const (
	currentDir  = "rocksdb"
	incomingDir = "incoming"
	previousDir = "previous"
	historyDir  = "history"
	retiredDir  = "base"
)

// ErrUnsuitable marks a folder that cannot serve as asked.
var ErrUnsuitable = errors.New("not a usable backup folder")

// Folder is a backup folder, locked against other processes.
type Folder struct {
	dir   string
	locks []*os.File
	// Manifest describes the whole backup in the folder. It is zero if there is none yet.
	Manifest Manifest
}

// Store returns the folder that holds the whole backup's files.
func (f *Folder) Store() string {
	if previous := filepath.Join(f.dir, previousDir); !durable.Exists(filepath.Join(f.dir, currentDir)) && durable.Exists(previous) {
		return previous
	}
	return filepath.Join(f.dir, currentDir)
}

// Open opens a backup to restore it, and checks every byte. One that has a history is checked as it is
// used, by Moment's Build.
func Open(ctx context.Context, dir string) (*Folder, error) {
	f := &Folder{dir: dir}
	// A follower holds this lock only for instants, whereas a plain backup holds it throughout.
	err := f.lock(ctx, reading, durable.Exists(filepath.Join(dir, historyDir)))
	if err == nil {
		err = f.load()
	}
	if err == nil && f.Manifest.History == nil {
		err = verify(ctx, f.Store(), f.Manifest.Files)
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func (f *Folder) load() (err error) {
	f.Manifest, err = readManifest(f.Store())
	switch {
	case errors.Is(err, fs.ErrNotExist) && durable.Exists(filepath.Join(f.dir, incomingDir)):
		return fmt.Errorf("%s: %w: the backup was interrupted; run it again", f.dir, ErrUnsuitable)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s: %w: it has no %s/%s", f.dir, ErrUnsuitable, currentDir, manifestFile)
	}
	return err
}

func verify(ctx context.Context, dir string, files []control.File) error {
	for _, want := range files {
		path := filepath.Join(dir, want.Name)
		switch got, err := control.Describe(path); {
		case errors.Is(err, fs.ErrNotExist):
			return fmt.Errorf("%s is missing: %w", path, host.ErrDamaged)
		case err != nil:
			return err
		case got.Size != want.Size:
			return fmt.Errorf("%s has %d bytes, not %d: %w", path, got.Size, want.Size, host.ErrDamaged)
		case got != want:
			return fmt.Errorf("%s fails its checksum: %w", path, host.ErrDamaged)
		case ctx.Err() != nil:
			return ctx.Err()
		}
	}
	return nil
}

// CopyTo copies the backup's store to a new folder. It copies and does not
// link, so that damage to one replica stays with that replica.
func (f *Folder) CopyTo(dir string) error { return copyFiles(f.Store(), dir, f.Manifest.Files) }

// CopyStore is CopyTo for a closed RocksDB that is not a backup.
func CopyStore(from, dir string) error {
	files, err := describeStore(from)
	if err != nil {
		return err
	}
	return copyFiles(from, dir, files)
}

func describeStore(dir string) (files []control.File, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		if entry.IsDir() {
			continue
		}
		file, err := control.Describe(filepath.Join(dir, entry.Name()))
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
	return files, nil
}

func copyFiles(from, dir string, files []control.File) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	for _, file := range files {
		if err := control.CopyFile(filepath.Join(from, file.Name), filepath.Join(dir, file.Name), file); err != nil {
			return err
		}
	}
	return errors.Join(durable.SyncDir(dir), durable.SyncDir(filepath.Dir(dir)))
}

// ErrFollowed is what Prepare returns for a backup with a history, which only a Follower may change.
var ErrFollowed = errors.New("it has a history of changes")

// Prepare opens a folder to take a cluster's backup. It must be new, empty, or
// hold an earlier backup of that cluster.
func Prepare(ctx context.Context, dir, cluster string) (*Folder, error) {
	if err := mark(dir); err != nil {
		return nil, err
	}
	f := &Folder{dir: dir}
	// The first look needs no lock, and keeps this from meeting those of restores from a history.
	if f.claim(cluster) == nil && f.Manifest.History != nil {
		return nil, ErrFollowed
	}
	err := f.lock(ctx, building, false)
	if err == nil {
		err = f.lock(ctx, replacing, false)
	}
	if err == nil {
		err = f.claim(cluster)
	}
	if err == nil && f.Manifest.History != nil {
		err = ErrFollowed
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// markerFile says that incoming/, previous/ and history/ are ours to overwrite.
const markerFile = "EYEWALL-BACKUP"

// mark makes a new or empty folder a backup's.
func mark(dir string) error {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("%w: %w", ErrUnsuitable, err)
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnsuitable, err)
	}
	marker := filepath.Join(dir, markerFile)
	if durable.Exists(marker) {
		return nil
	}
	if i := slices.IndexFunc(entries, func(e fs.DirEntry) bool { return e.Name() != "lost+found" }); i >= 0 {
		return fmt.Errorf("%s: %w: it holds other files, such as %q; choose a new folder", dir, ErrUnsuitable, entries[i].Name())
	}
	err = durable.Create(marker, []byte("A backup of an Eyewall cluster. See \"eyewall restore --help\".\n"), 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil // the locks decide which of the two goes on
	}
	return err
}

// claim reads the manifest, if there is one, and checks that it is a cluster's.
func (f *Folder) claim(cluster string) (err error) {
	if f.Manifest = (Manifest{}); !durable.Exists(f.Store()) {
		return nil
	}
	if f.Manifest, err = readManifest(f.Store()); err != nil {
		return fmt.Errorf("%w: %w; choose a new folder", ErrUnsuitable, err)
	}
	if f.Manifest.Cluster != cluster {
		return fmt.Errorf("%s: %w: it holds a backup of cluster %s, not of %s; choose a new folder", f.dir, ErrUnsuitable, f.Manifest.Cluster, cluster)
	}
	return nil
}

// Incoming says where to fetch the next backup, and what it may reuse.
func (f *Folder) Incoming() control.Fetch {
	return control.Fetch{Dir: filepath.Join(f.dir, incomingDir), Reuse: f.Store()}
}

// Commit makes the fetched files the backup, in place of the one before.
func (f *Folder) Commit(m Manifest) error {
	for _, step := range f.commitSteps(m) {
		if err := errors.Join(step(), durable.SyncDir(f.dir)); err != nil {
			return err
		}
	}
	f.Manifest = m
	return nil
}

// commitSteps uses plain renames, because network file systems cannot exchange folders.
func (f *Folder) commitSteps(m Manifest) []func() error {
	incoming, current, previous := filepath.Join(f.dir, incomingDir), filepath.Join(f.dir, currentDir), filepath.Join(f.dir, previousDir)
	steps := []func() error{func() error { return m.write(incoming) }}
	if durable.Exists(current) {
		steps = append(steps, f.retirePrevious, func() error { return os.Rename(current, previous) })
	}
	return append(steps, func() error { return os.Rename(incoming, current) }, f.retirePrevious)
}
