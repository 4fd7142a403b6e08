package simdisk

import (
	"maps"
	"path/filepath"
	"slices"
)

// CutAfter cuts the power in the middle of the nth step from now. 0 disarms it.
func (d *Disk) CutAfter(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cutIn = n
}

// FailAfter makes the nth step from now fail with EIO. A write that fails is
// torn, or left in a cache until Sync. 0 disarms it.
func (d *Disk) FailAfter(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failIn = n
}

// Faulty reports whether FailAfter is yet to strike, or the capacity is limited.
func (d *Disk) Faulty() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.failIn > 0 || d.capacity > 0
}

// Trip cuts the power now, between steps.
func (d *Disk) Trip() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.down = true
}

// Down reports whether the power has been cut and PowerCut not yet called.
func (d *Disk) Down() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.down
}

// Steps counts the steps so far.
func (d *Disk) Steps() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.steps
}

// PowerCut cuts the power, if it is still on, and brings it back. Each unsynced
// change to a folder is kept or lost on its own. Open files die, and faults are disarmed.
func (d *Disk) PowerCut() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range d.changes {
		if d.rand.IntN(2) == 0 {
			c.apply(d.durable)
		}
	}
	d.names, d.changes = maps.Clone(d.durable), nil
	for _, path := range d.paths("") {
		n := d.names[path]
		for _, c := range n.cached {
			if d.rand.IntN(2) == 0 {
				n.pages[c.at] = c.page
			}
		}
		n.cached = nil
	}
	d.restart()
}

// Kill is a process's death: open files die and faults are disarmed, but
// whatever was not durable is still visible, and still not durable.
func (d *Disk) Kill() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.restart()
}

func (d *Disk) restart() {
	d.boot++
	d.down, d.cutIn, d.failIn = false, 0, 0
}

// SetCapacity makes writes that grow a file fail with ENOSPC once the files
// would hold more than this many bytes. 0 lifts the limit.
func (d *Disk) SetCapacity(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.capacity = bytes
}

// Used returns the size of all files.
func (d *Disk) Used() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.used()
}

func (d *Disk) used() (bytes int64) {
	for _, n := range d.names {
		bytes += int64(len(n.pages)) * pageSize
	}
	return bytes
}

// Paths returns the sorted paths of the files at or below root; "" is everywhere.
func (d *Disk) Paths(root string) []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.paths(root)
}

func (d *Disk) paths(root string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(d.names)), func(path string) bool { return !under(path, root) })
}

// Bytes returns a copy of a file, or nil.
func (d *Disk) Bytes(path string) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	n := d.names[filepath.Clean(path)]
	if n == nil {
		return nil
	}
	data := make([]byte, 0, len(n.pages)*pageSize)
	for at := range n.pages {
		data = append(data, n.get(at)[:]...)
	}
	return data
}

// SetBytes replaces an existing file's content, even while it is open. A last
// part of a page is dropped.
func (d *Disk) SetBytes(path string, data []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n := d.names[filepath.Clean(path)]
	*n = inode{}
	for at := range len(data) / pageSize {
		n.set(at, data[at*pageSize:][:pageSize])
	}
}

// FlipBit flips one bit, counted from the start of an existing file.
func (d *Disk) FlipBit(path string, bit int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.names[filepath.Clean(path)].flip(bit)
}

func (n *inode) flip(bit int64) {
	at := int(bit / 8 / pageSize)
	p := *n.get(at)
	p[bit/8%pageSize] ^= 1 << (bit % 8)
	n.set(at, p[:])
}

// FlipRandom flips a bit in a page that is not blank, of a file at or below root.
// Half the time it keeps to the bytes that are not zero, which padding would
// otherwise outnumber. It returns "" if there is no such page.
func (d *Disk) FlipRandom(root string) (path string, bit int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	type target struct {
		path string
		at   int
	}
	var targets []target
	for _, path := range d.paths(root) {
		for at, p := range d.names[path].pages {
			if p != nil && *p != zeroPage {
				targets = append(targets, target{path, at})
			}
		}
	}
	if len(targets) == 0 {
		return "", 0
	}
	t := targets[d.rand.IntN(len(targets))]
	n, offset := d.names[t.path], d.rand.IntN(pageSize)
	for aimed := d.rand.IntN(2) == 0; aimed && n.get(t.at)[offset] == 0; {
		offset = d.rand.IntN(pageSize)
	}
	bit = int64(t.at*pageSize+offset)*8 + d.rand.Int64N(8)
	n.flip(bit)
	return t.path, bit
}

// Wipe durably removes the file or folder at root.
func (d *Disk) Wipe(root string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.wipe(root)
}

func (d *Disk) wipe(root string) {
	gone := func(path string, _ *inode) bool { return under(path, root) }
	maps.DeleteFunc(d.names, gone)
	maps.DeleteFunc(d.durable, gone)
	maps.DeleteFunc(d.dirs, func(dir string, _ bool) bool { return under(dir, root) })
	d.changes = slices.DeleteFunc(d.changes, func(c change) bool { return under(c.path, root) })
}

// Snapshot is the content of a disk's files at one moment.
type Snapshot struct{ files map[string][]*page }

// Snapshot is cheap: it shares pages with the disk.
func (d *Disk) Snapshot() Snapshot {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := Snapshot{files: map[string][]*page{}}
	for path, n := range d.names {
		s.files[path] = slices.Clone(n.pages)
	}
	return s
}

// Restore durably rolls the file or folder at root back to a snapshot; "" is everything.
func (d *Disk) Restore(s Snapshot, root string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.wipe(root)
	for path, pages := range s.files {
		if under(path, root) {
			n := &inode{pages: slices.Clone(pages)}
			d.mkdirAll(filepath.Dir(path))
			d.names[path], d.durable[path] = n, n
		}
	}
}
