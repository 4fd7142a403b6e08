package simdisk

import (
	"errors"
	"io"
	"io/fs"
	"syscall"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

const (
	pageSize   = host.PageSize
	sectorSize = 512
)

// page is never changed once stored, so snapshots can share it. Nil is all zeros.
type page = [pageSize]byte

var zeroPage page

type inode struct {
	pages []*page
	// cached holds what the device really has, for pages that a failed write
	// left only in a cache.
	cached []oldPage
}

type oldPage struct {
	at   int
	page *page
}

func (n *inode) get(at int) *page {
	if at < len(n.pages) && n.pages[at] != nil {
		return n.pages[at]
	}
	return &zeroPage
}

func (n *inode) set(at int, p []byte) {
	for len(n.pages) <= at {
		n.pages = append(n.pages, nil)
	}
	if n.pages[at] = nil; page(p) != zeroPage {
		stored := page(p)
		n.pages[at] = &stored
	}
	for i := range n.cached {
		if n.cached[i].at == at {
			n.cached[i].page = n.get(at)
		}
	}
}

type file struct {
	disk   *Disk
	node   *inode
	path   string
	boot   int
	closed bool
}

func (f *file) usable(p []byte, off int64) error {
	switch {
	case f.disk.down || f.boot != f.disk.boot:
		return ErrPowerCut
	case f.closed:
		return fs.ErrClosed
	case off < 0 || off%pageSize != 0 || len(p)%pageSize != 0:
		return syscall.EINVAL // as O_DIRECT would say
	}
	return nil
}

func (f *file) ReadAt(p []byte, off int64) (n int, err error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if err := f.usable(p, off); err != nil {
		return 0, pathError("read", f.path, err)
	}
	for at := int(off / pageSize); n < len(p); at++ {
		if at >= len(f.node.pages) {
			return n, io.EOF
		}
		n += copy(p[n:], f.node.get(at)[:])
	}
	return n, nil
}

func (f *file) WriteAt(p []byte, off int64) (int, error) {
	d := f.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := f.usable(p, off); err != nil {
		return 0, pathError("write", f.path, err)
	}
	first, count := int(off/pageSize), len(p)/pageSize
	if growth := first + count - len(f.node.pages); growth > 0 && d.capacity > 0 && d.used()+int64(growth)*pageSize > d.capacity {
		return 0, pathError("write", f.path, syscall.ENOSPC)
	}
	err := d.step()
	switch {
	case err == nil:
		for i := range count {
			f.node.set(first+i, p[i*pageSize:][:pageSize])
		}
		return len(p), nil
	case errors.Is(err, syscall.EIO) && d.rand.IntN(2) == 0:
		// It reads back whole, and yet a power cut before Sync undoes it.
		for i := range count {
			old := f.node.get(first + i)
			for _, c := range f.node.cached {
				if c.at == first+i {
					old = c.page
				}
			}
			f.node.set(first+i, p[i*pageSize:][:pageSize])
			f.node.cached = append(f.node.cached, oldPage{first + i, old})
		}
	default:
		d.tear(f.node, first, p)
	}
	return 0, pathError("write", f.path, err)
}

func (f *file) Reserve(size int64) error {
	have, err := f.Size()
	if err == nil && size > have {
		_, err = f.WriteAt(make([]byte, size-have), have)
	}
	return err
}

// tear leaves each sector old, new or garbage. The odds vary from write to
// write, so that all of it, none of it and all but one sector are all common.
func (d *Disk) tear(n *inode, first int, p []byte) {
	sectors := len(p) / sectorSize
	missed := []int{0, 1, sectors / 2, sectors}[d.rand.IntN(4)]
	garbage := d.rand.IntN(3)
	for i := range len(p) / pageSize {
		mixed := *n.get(first + i)
		for at := 0; at < pageSize; at += sectorSize {
			sector := mixed[at:][:sectorSize]
			if d.rand.IntN(sectors) >= missed {
				copy(sector, p[i*pageSize+at:])
			} else if d.rand.IntN(2) < garbage {
				for j := range sector {
					sector[j] = byte(d.rand.Uint32())
				}
			}
		}
		n.set(first+i, mixed[:])
	}
}

func (f *file) Sync() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	err := f.usable(nil, 0)
	if err == nil {
		err = f.disk.step()
	}
	if err == nil {
		f.node.cached = nil
	}
	return pathError("sync", f.path, err)
}

func (f *file) Size() (int64, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	return int64(len(f.node.pages)) * pageSize, pathError("stat", f.path, f.usable(nil, 0))
}

func (f *file) Close() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.closed {
		return pathError("close", f.path, fs.ErrClosed)
	}
	f.closed = true
	return nil
}
