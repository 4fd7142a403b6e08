// Package simdisk models a disk and persistent memory for tests and the simulator. It knows which
// bytes are durable, so a simulated power cut can lose or tear the rest. One seed and one sequence of
// calls must always give one outcome, or a failure could not be replayed.
package simdisk

import (
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

// ErrPowerCut is what every call returns between a cut and PowerCut.
var ErrPowerCut = errors.New("simulated power cut")

// Disk is a host.FS in memory. It is safe for concurrent use.
//
// A step is a call that changes something: WriteAt, Sync, Create, Rename, Remove
// or SyncDir. Faults are set to strike at a step, counted from 1.
type Disk struct {
	// OnCut, if set, is called when CutAfter strikes: the place to Trip the same
	// machine's NVM. It must not call the Disk.
	OnCut func()

	mu      sync.Mutex
	rand    *rand.Rand
	dirs    map[string]bool
	names   map[string]*inode // as programs see them
	durable map[string]*inode
	changes []change // to names, since their folder's last sync

	boot          int // files opened in an earlier boot are dead
	down          bool
	cutIn, failIn int
	capacity      int64
	steps         int
}

// change points path at node, or at nothing, and at the same instant unlinks from.
type change struct {
	path, from string
	node       *inode
}

func (c change) apply(names map[string]*inode) {
	if names[c.from] == c.node {
		delete(names, c.from)
	}
	if c.node == nil {
		delete(names, c.path)
		return
	}
	// An earlier rename may have been lost, but a file never has two names.
	maps.DeleteFunc(names, func(_ string, n *inode) bool { return n == c.node })
	names[c.path] = c.node
}

// New returns an empty disk of unlimited size.
func New(seed uint64) *Disk {
	return &Disk{rand: newRand(seed), dirs: map[string]bool{}, names: map[string]*inode{}, durable: map[string]*inode{}}
}

func newRand(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

// step returns the fault, if any, that strikes the call in progress.
func (d *Disk) step() error {
	d.steps++
	if d.cutIn--; d.cutIn == 0 {
		if d.down = true; d.OnCut != nil {
			d.OnCut()
		}
		return ErrPowerCut
	}
	if d.failIn--; d.failIn == 0 {
		return syscall.EIO
	}
	return nil
}

// alter makes a change to a folder as one step.
func (d *Disk) alter(op string, c change) error {
	if d.down {
		return ErrPowerCut
	}
	if !d.dirs[filepath.Dir(c.path)] {
		return pathError(op, c.path, fs.ErrNotExist)
	}
	err := d.step()
	if err == nil || d.down {
		c.apply(d.names)
		d.changes = append(d.changes, c)
	}
	return pathError(op, c.path, err)
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}

func (d *Disk) find(op, path string) (*inode, error) {
	if d.down {
		return nil, ErrPowerCut
	}
	if node := d.names[filepath.Clean(path)]; node != nil {
		return node, nil
	}
	return nil, pathError(op, path, fs.ErrNotExist)
}

// Open implements host.FS.
func (d *Disk) Open(path string) (host.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	node, err := d.find("open", path)
	if err != nil {
		return nil, err
	}
	return &file{disk: d, node: node, path: path, boot: d.boot}, nil
}

// Create implements host.FS.
func (d *Disk) Create(path string) (host.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	node := new(inode)
	if err := d.alter("create", change{path: filepath.Clean(path), node: node}); err != nil {
		return nil, err
	}
	return &file{disk: d, node: node, path: path, boot: d.boot}, nil
}

// Rename implements host.FS.
func (d *Disk) Rename(from, to string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	node, err := d.find("rename", from)
	if err != nil {
		return err
	}
	return d.alter("rename", change{path: filepath.Clean(to), from: filepath.Clean(from), node: node})
}

// Remove implements host.FS.
func (d *Disk) Remove(path string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, err := d.find("remove", path); err != nil {
		return err
	}
	return d.alter("remove", change{path: filepath.Clean(path)})
}

// List implements host.FS.
func (d *Disk) List(dir string) ([]string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.down {
		return nil, ErrPowerCut
	}
	if dir = filepath.Clean(dir); !d.dirs[dir] {
		return nil, pathError("list", dir, fs.ErrNotExist)
	}
	var names []string
	for _, path := range slices.AppendSeq(slices.Collect(maps.Keys(d.names)), maps.Keys(d.dirs)) {
		if path != dir && filepath.Dir(path) == dir {
			names = append(names, filepath.Base(path))
		}
	}
	slices.Sort(names)
	return names, nil
}

// MkdirAll implements host.FS. New folders are durable at once, as oshost.FS makes them.
func (d *Disk) MkdirAll(dir string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.down {
		return ErrPowerCut
	}
	d.mkdirAll(dir)
	return nil
}

func (d *Disk) mkdirAll(dir string) {
	for dir = filepath.Clean(dir); !d.dirs[dir]; dir = filepath.Dir(dir) {
		d.dirs[dir] = true
	}
}

// SyncDir implements host.FS.
func (d *Disk) SyncDir(dir string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.down {
		return ErrPowerCut
	}
	if dir = filepath.Clean(dir); !d.dirs[dir] {
		return pathError("sync", dir, fs.ErrNotExist)
	}
	if err := d.step(); err != nil {
		return pathError("sync", dir, err)
	}
	d.changes = slices.DeleteFunc(d.changes, func(c change) bool {
		here := filepath.Dir(c.path) == dir
		if here {
			c.apply(d.durable)
		}
		return here
	})
	return nil
}

// under reports whether path is root or lies below it. Every path is under "".
func under(path, root string) bool {
	return root == "" || strings.HasPrefix(path+"/", strings.TrimSuffix(filepath.Clean(root), "/")+"/")
}
