// Package host is what the core needs from a machine: files and background work. A real replica
// gets them from the operating system, and the simulator supplies its own, with faults. The core
// must reach the machine in no other way, or a simulated run would not replay.
//
// The package also has what all stored formats share: a checksum, a frame for headers, and the
// errors that tell damage from a newer format. It keeps no state of its own.
package host

import "errors"

// PageSize is the unit and alignment of file I/O.
const PageSize = 4096

var (
	// ErrDamaged marks stored bytes that fail their checksum. It never means "absent".
	ErrDamaged = errors.New("stored data is damaged")
	// ErrNewerFormat marks data written by a later release, which must be left untouched.
	ErrNewerFormat = errors.New("written by a newer version of Eyewall")
	// ErrForeign marks data that belongs to another cluster or replica.
	ErrForeign = errors.New("belongs to another cluster or replica")
)

// Runner runs blocking work away from the lanes.
type Runner interface {
	// Go runs job later, never within the call. A job must not wait for another
	// job: the simulator runs them one at a time. Whoever owns the Runner waits
	// for its jobs before closing what they use.
	Go(job func())
}

// FS is a file system. Changes to a folder are durable only after SyncDir.
type FS interface {
	// Open opens an existing file.
	Open(path string) (File, error)
	// Create makes an empty file, replacing any other of that name.
	Create(path string) (File, error)
	Rename(from, to string) error
	Remove(path string) error
	// List returns the sorted names in a folder.
	List(dir string) ([]string, error)
	MkdirAll(dir string) error
	SyncDir(dir string) error
}

// File is read and written in whole pages, from page-aligned memory. It is safe
// for concurrent use.
type File interface {
	ReadAt(p []byte, off int64) (int, error)
	// WriteAt returns once the bytes are on the device. If it fails, or power is
	// cut meanwhile, any of its sectors may be old, new or garbage.
	WriteAt(p []byte, off int64) (int, error)
	// Reserve durably extends the file with zeros that it does not write, or fails
	// with errors.ErrUnsupported. The first write to each part of them is slower.
	Reserve(size int64) error
	// Sync makes durable whatever an earlier process left in a cache.
	Sync() error
	Size() (int64, error)
	Close() error
}
