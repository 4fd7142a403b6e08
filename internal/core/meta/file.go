package meta

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The file is two pairs of pages. Each save has the next serial number, and
// overwrites both pages of pair serial%2, one after the other. A single write could
// tear both, which would look just like the loss of an acknowledged vote. This way
// a crash leaves each pair a readable page, at least as new as its last finished save.
const (
	name  = "state"
	pages = 4
)

// File is an open meta/state. It is safe for concurrent use.
type File struct {
	mu     sync.Mutex
	file   host.File
	path   string
	serial uint64
	newest []byte // the page of that serial
	level  wire.Level
	mended int
	err    error
}

// Create writes a new file in dir. An earlier one is kept beside it, unless it
// is of a newer format, which is refused.
func Create(fsys host.FS, dir string, s State) error {
	if err := create(fsys, dir, s); err != nil {
		return fmt.Errorf("create %s: %w", filepath.Join(dir, name), err)
	}
	return nil
}

func create(fsys host.FS, dir string, s State) error {
	image := host.Aligned(pages * host.PageSize)
	for page := range slices.Chunk(image, host.PageSize) {
		if err := encode(page, 1, s); err != nil {
			return err
		}
	}
	if err := fsys.MkdirAll(dir); err != nil {
		return err
	}
	if err := setAside(fsys, dir); err != nil {
		return err
	}
	path := filepath.Join(dir, name)
	f, err := fsys.Create(path + ".new")
	if err != nil {
		return err
	}
	_, err = f.WriteAt(image, 0)
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	if err := fsys.Rename(path+".new", path); err != nil {
		return err
	}
	return fsys.SyncDir(dir)
}

// setAside renames an existing file, so that an operator can still examine it.
func setAside(fsys host.FS, dir string) error {
	names, err := fsys.List(dir)
	if err != nil || !slices.Contains(names, name) {
		return err
	}
	path := filepath.Join(dir, name)
	old, err := fsys.Open(path)
	if err != nil {
		return err
	}
	_, _, verdict := load(old)
	if err := old.Close(); err != nil {
		return err
	}
	if errors.Is(verdict, host.ErrNewerFormat) {
		return verdict
	}
	aside := name + ".damaged"
	for n := 2; slices.Contains(names, aside); n++ {
		aside = fmt.Sprintf("%s.damaged-%d", name, n)
	}
	if err := fsys.Rename(path, filepath.Join(dir, aside)); err != nil {
		return err
	}
	return fsys.SyncDir(dir)
}

// Open reads the newest state and mends any bad copy. It fails with
// fs.ErrNotExist, host.ErrNewerFormat, or host.ErrDamaged if the newest state
// may be an unreadable one.
func Open(fsys host.FS, dir string) (*File, State, error) {
	path := filepath.Join(dir, name)
	file, err := fsys.Open(path)
	if err != nil {
		return nil, State{}, err
	}
	f := &File{file: file, path: path, newest: host.Aligned(host.PageSize)}
	var s State
	if f.serial, s, err = load(file); err == nil {
		f.level = s.Level
		// A killed process may have left what we just read in a cache.
		err = errors.Join(encode(f.newest, f.serial, s), file.Sync(), fsys.SyncDir(dir))
	}
	if err == nil {
		_, err = f.mend()
	}
	if err != nil {
		return nil, State{}, fmt.Errorf("%s: %w", path, errors.Join(err, file.Close()))
	}
	return f, s, nil
}

// load returns the newest state and its serial number. It fails if either pair is unreadable,
// since that pair may have held a newer one.
func load(file host.File) (newest uint64, state State, err error) {
	image := host.Aligned(pages * host.PageSize)
	if err := host.ReadPages(file, image, 0); err != nil {
		return 0, State{}, err
	}
	var readable [2]bool
	for i := range pages {
		serial, s, err := decode(image[i*host.PageSize:][:host.PageSize])
		if errors.Is(err, host.ErrNewerFormat) {
			return 0, State{}, err
		}
		if err == nil {
			readable[i/2] = true
			if serial >= newest {
				newest, state = serial, s
			}
		}
	}
	if !readable[0] || !readable[1] {
		return 0, State{}, fmt.Errorf("both copies of what may be the latest term and vote are unreadable: %w", host.ErrDamaged)
	}
	return newest, state, nil
}

// mend overwrites every damaged page with the newest, and then finishes a save
// that was cut short. In that order a crash never costs a pair its last good page.
func (f *File) mend() (mended int, err error) {
	image, clean := host.Aligned(pages*host.PageSize), make([]byte, host.PageSize)
	if err := host.ReadPages(f.file, image, 0); err != nil {
		return 0, err
	}
	var unreadable, badPadding, stale []int
	for i := range pages {
		page := image[i*host.PageSize:][:host.PageSize]
		serial, s, err := decode(page)
		switch {
		case err != nil:
			unreadable = append(unreadable, i)
		case encode(clean, serial, s) != nil || !bytes.Equal(page, clean):
			badPadding = append(badPadding, i)
		case i/2 == int(f.serial%2) && serial != f.serial:
			stale = append(stale, i)
		}
	}
	for _, i := range slices.Concat(unreadable, stale, badPadding) {
		if err := f.write(i); err != nil {
			return 0, err
		}
	}
	mended = len(unreadable) + len(badPadding)
	f.mended += mended
	return mended, nil
}

func (f *File) write(page int) error {
	if _, err := f.file.WriteAt(f.newest, int64(page)*host.PageSize); err != nil {
		f.err = fmt.Errorf("write %s: %w", f.path, err)
	}
	return f.err
}

// Save returns once s is durable in two copies. After a failed write every
// later call fails too, until the file is opened again. The level never falls.
func (f *File) Save(s State) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.save(s)
}

// Raise saves the newest state again, at a level that is at least the one given.
func (f *File) Raise(to wire.Level) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, s, err := decode(f.newest)
	if err != nil {
		return err
	}
	s.Level = to
	return f.save(s)
}

func (f *File) save(s State) error {
	if f.err != nil {
		return f.err
	}
	f.level = max(f.level, s.Level)
	s.Level = f.level
	// If one page of the pair is damaged, write that one first. Otherwise a crash could tear the
	// only good one.
	first := int((f.serial + 1) % 2 * 2)
	other := host.Aligned(host.PageSize)
	if err := host.ReadPages(f.file, other, int64(first+1)*host.PageSize); err != nil {
		first++
	} else if _, _, err := decode(other); err != nil {
		first++
	}
	if err := encode(f.newest, f.serial+1, s); err != nil {
		return fmt.Errorf("save %s: %w", f.path, err)
	}
	f.serial++
	if err := f.write(first); err != nil {
		return err
	}
	return f.write(first ^ 1)
}

// Scrub checks every page and rewrites the damaged ones from memory.
func (f *File) Scrub() (mended int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err != nil {
		return 0, f.err
	}
	return f.mend()
}

// Mended counts the pages that Open and Scrub have mended.
func (f *File) Mended() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mended
}

// Close closes the file.
func (f *File) Close() error { return f.file.Close() }
