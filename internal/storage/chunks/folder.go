package chunks

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

const suffix = ".chunks"

// File is the number of a chunk file.
type File uint64

// Name returns the file's name in its folder.
func (f File) Name() string { return fmt.Sprintf("%06d%s", uint64(f), suffix) }

func (f File) in(dir string) string { return filepath.Join(dir, f.Name()) }

// folder knows which chunk files there are, and which of them are not yet durable.
type folder struct {
	dir    string
	volume volume

	syncing sync.Mutex // held by sync, which alone closes files

	mu       sync.Mutex
	last     File
	sizes    map[File]int64 // of the files that the index may refer to
	writable map[*os.File]*writeState
	created  bool  // a file's name is not yet durable
	failure  error // the first failed sync; it sticks, since Linux lets a retry succeed with the data lost
}

type writeState struct{ dirty, sealed bool }

func (f *folder) load() error {
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, e := range entries {
		n, err := strconv.ParseUint(strings.TrimSuffix(e.Name(), suffix), 10, 63)
		if err != nil || File(n).Name() != e.Name() {
			continue
		}
		info, err := e.Info()
		if err != nil {
			return err
		}
		// On a full disk each start leaves an empty file, and may end before the collector runs.
		if f.last = max(f.last, File(n)); info.Size() > 0 || os.Remove(File(n).in(f.dir)) != nil {
			f.sizes[File(n)] = info.Size()
		}
	}
	return nil
}

func (f *folder) list() map[File]int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return maps.Clone(f.sizes)
}

func (f *folder) free() int64 { return f.volume.free(f.dir) }

// create starts a file. It stays open until it is sealed and synced.
func (f *folder) create() (File, *os.File, error) {
	const maxOpen = 16
	f.mu.Lock()
	f.last++
	number, open := f.last, len(f.writable)
	f.mu.Unlock()
	if open >= maxOpen {
		if err := f.sync(); err != nil {
			return 0, nil, err
		}
	}
	file, err := os.OpenFile(number.in(f.dir), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return 0, nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sizes[number], f.writable[file], f.created = 0, new(writeState), true
	return number, file, nil
}

// grown records a file's new size, and that it needs a sync. It must be called before the index
// refers to the new bytes, or the index could become durable without them.
func (f *folder) grown(number File, file *os.File, size int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	state := f.writable[file]
	invariant.Assert(state != nil && !state.sealed, "a sealed chunk file never grows")
	f.sizes[number], state.dirty = size, true
}

func (f *folder) seal(file *os.File) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.writable[file].sealed = true
}

func (f *folder) forget(number File) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if invariant.Thorough() {
		for file, state := range f.writable {
			invariant.Assert(state.sealed || file.Name() != number.in(f.dir), "only a sealed chunk file is retired")
		}
	}
	delete(f.sizes, number)
}

// sync makes all that has been written durable, with the names of new files, and closes the sealed
// files.
func (f *folder) sync() error {
	f.syncing.Lock()
	defer f.syncing.Unlock()
	f.mu.Lock()
	work, created, err := make(map[*os.File]writeState), f.created, f.failure
	for file, state := range f.writable {
		if work[file], state.dirty = *state, false; state.sealed {
			delete(f.writable, file)
		}
	}
	f.created = false
	f.mu.Unlock()

	for file, state := range work {
		if state.dirty && err == nil {
			err = f.volume.sync(file)
		}
		if state.sealed {
			err = errors.Join(err, file.Close())
		}
	}
	if created && err == nil {
		err = f.volume.syncDir(f.dir)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.failure = err
	return err
}

// share puts a sealed file in another folder too, by a hard link where it can.
func (f *folder) share(number File, dir string) error {
	if os.Link(number.in(f.dir), number.in(dir)) == nil {
		return nil
	}
	file, err := os.Open(number.in(f.dir))
	if err != nil {
		return err
	}
	defer file.Close()
	return durable.Replace(number.in(dir), func(w io.Writer) error {
		_, err := io.Copy(w, file)
		return err
	})
}
