// Package backup keeps a cluster's checkpoint in a folder:
//
//	rocksdb/              a RocksDB that stock tools can read
//	rocksdb/backup.json   its files and their checksums
//	incoming/             the next backup, until it is whole
//	previous/             the last backup, while the next takes its place
//
// At every instant rocksdb/, or else previous/, is a whole backup, so an interrupted backup never
// costs the last one. A Folder is locked against other processes, and is for one goroutine.
package backup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

const (
	currentDir  = "rocksdb"
	incomingDir = "incoming"
	previousDir = "previous"
)

// ErrUnsuitable marks a folder that cannot serve as asked.
var ErrUnsuitable = errors.New("not a usable backup folder")

// Folder is a backup folder, locked against other processes.
type Folder struct {
	dir  string
	lock *os.File
	// Manifest describes the whole backup in the folder. It is zero if there is none yet.
	Manifest Manifest
}

func lock(dir string, how int) (*Folder, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnsuitable, err)
	}
	// Other errors mean a file system without locks, which is no reason to go without a backup.
	if err := unix.Flock(int(f.Fd()), how|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.Join(fmt.Errorf("%s: %w: it is %w", dir, ErrUnsuitable, oshost.ErrLocked), f.Close())
	}
	return &Folder{dir: dir, lock: f}, nil
}

// Close unlocks the folder.
func (f *Folder) Close() error { return f.lock.Close() }

// Store returns the folder that holds the whole backup's files.
func (f *Folder) Store() string {
	if previous := filepath.Join(f.dir, previousDir); !durable.Exists(filepath.Join(f.dir, currentDir)) && durable.Exists(previous) {
		return previous
	}
	return filepath.Join(f.dir, currentDir)
}

// Open opens a backup to restore it, and checks every byte.
func Open(dir string) (*Folder, error) {
	f, err := lock(dir, unix.LOCK_SH)
	if err != nil {
		return nil, err
	}
	if err := f.verify(); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func (f *Folder) verify() (err error) {
	f.Manifest, err = readManifest(f.Store())
	switch {
	case errors.Is(err, fs.ErrNotExist) && durable.Exists(filepath.Join(f.dir, incomingDir)):
		return fmt.Errorf("%s: %w: the backup was interrupted; run it again", f.dir, ErrUnsuitable)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s: %w: it has no %s/%s", f.dir, ErrUnsuitable, currentDir, manifestFile)
	case err != nil:
		return err
	}
	for _, want := range f.Manifest.Files {
		path := filepath.Join(f.Store(), want.Name)
		switch got, err := control.Describe(path); {
		case errors.Is(err, fs.ErrNotExist):
			return fmt.Errorf("%s is missing: %w", path, host.ErrDamaged)
		case err != nil:
			return err
		case got.Size != want.Size:
			return fmt.Errorf("%s has %d bytes, not %d: %w", path, got.Size, want.Size, host.ErrDamaged)
		case got != want:
			return fmt.Errorf("%s fails its checksum: %w", path, host.ErrDamaged)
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

// Prepare opens a folder to take a cluster's backup. It must be new, empty, or
// hold an earlier backup of that cluster.
func Prepare(dir, cluster string) (*Folder, error) {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnsuitable, err)
	}
	f, err := lock(dir, unix.LOCK_EX)
	if err != nil {
		return nil, err
	}
	if err := f.claim(cluster); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// markerFile says that incoming/ and previous/ are ours to overwrite.
const markerFile = "EYEWALL-BACKUP"

func (f *Folder) claim(cluster string) error {
	marker := filepath.Join(f.dir, markerFile)
	if !durable.Exists(marker) {
		entries, err := os.ReadDir(f.dir)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(entries, func(e fs.DirEntry) bool { return e.Name() != "lost+found" }); i >= 0 {
			return fmt.Errorf("%s: %w: it holds other files, such as %q; choose a new folder", f.dir, ErrUnsuitable, entries[i].Name())
		}
		return durable.Create(marker, []byte("A backup of an Eyewall cluster. See \"eyewall restore --help\".\n"), 0o600)
	}
	if !durable.Exists(f.Store()) {
		return nil
	}
	var err error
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

// Commit makes the fetched files the backup, and deletes the one before.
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
	dropPrevious := func() error { return os.RemoveAll(previous) }
	steps := []func() error{func() error { return m.write(incoming) }}
	if durable.Exists(current) {
		steps = append(steps, dropPrevious, func() error { return os.Rename(current, previous) })
	}
	return append(steps, func() error { return os.Rename(incoming, current) }, dropPrevious)
}
