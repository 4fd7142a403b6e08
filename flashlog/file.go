package flashlog

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/flash"
)

// A file is two copies of a header page, then segments, then zeros or the
// segments of its earlier life. The header is a frame, whose body is
//
//	cluster u64 | replica u16 | logs u16 | number u32 | capacity in pages u32
const (
	headerPages    = 2
	fileHeaderSize = 20
	minFilePages   = 8
	// A new flashlog starts with a small file, so that making one is quick.
	starterPages = 128
	fillPages    = 256
)

// A file's name is its number, and an extension that gives its state.
const (
	extLog  = ".log"
	extNew  = ".new"  // being filled with zeros
	extFree = ".free" // trimmed, and waiting to be recycled
)

var frame = host.Frame{Magic: "EYEWFLOG", Version: 1}

// folder names, makes and recycles the files of a flashlog.
type folder struct{ flash.Config }

func newFolder(cfg flash.Config) (folder, error) {
	const maxLogs, maxFileSize = 255, 1 << 30
	if cfg.FileSize == 0 {
		cfg.FileSize = 16 << 20
	}
	if cfg.Notify == nil {
		cfg.Notify = func() {}
	}
	if cfg.Logs < 1 || cfg.Logs > maxLogs || cfg.FileSize < 0 || cfg.FileSize > maxFileSize {
		return folder{}, fmt.Errorf("%d logs and files of %d bytes: the limits are %d logs and %d bytes", cfg.Logs, cfg.FileSize, maxLogs, maxFileSize)
	}
	return folder{cfg}, nil
}

// file is one open file of the flashlog.
type file struct {
	handle   host.File
	number   uint32
	seed     uint32 // of its segments' checksums, which ties them to this cluster, replica and number
	capacity uint32 // pages. An oversized record or a late seal may run past it.

	next    uint32   // the page after the last closed segment
	extents []extent // of the segments that were written or recovered, in order
	highest uint64   // the highest segment number here
	ends    []uint64 // per log, the highest live index that was appended here
	used    bool     // it holds a record
	trimmed bool
}

func (d *folder) newFile(handle host.File, number, capacity uint32) *file {
	f := &file{handle: handle, number: number, capacity: capacity, next: headerPages, ends: make([]uint64, d.Logs)}
	f.seed = host.Checksum(0, d.headerBody(f)[:fileHeaderSize-4])
	return f
}

// room is where records must end. The rest is kept for seals, trims and the
// closing segment, which must not need new space on a full disk.
func (f *file) room() uint32 { return f.capacity - min(f.capacity, 2+f.capacity/256) }

// largeWrites reports whether the file's segments are at least half full, on average.
func (f *file) largeWrites() bool {
	return len(f.extents) > 0 && int(f.next-headerPages)/len(f.extents) >= segmentPages/2
}

func (d *folder) filePages() uint32 {
	return uint32(max((d.FileSize+pageSize-1)/pageSize, minFilePages))
}

func (d *folder) path(number uint32, ext string) string {
	return filepath.Join(d.Dir, fmt.Sprintf("%010d%s", number, ext))
}

func parseName(name string) (number uint32, ext string, ok bool) {
	const digits = 10
	if len(name) <= digits {
		return 0, "", false
	}
	n, err := strconv.ParseUint(name[:digits], 10, 31)
	return uint32(n), name[digits:], err == nil
}

func (d *folder) headerBody(f *file) []byte {
	b := le.AppendUint16(le.AppendUint16(le.AppendUint64(nil, d.Cluster), d.Replica), uint16(d.Logs))
	return le.AppendUint32(le.AppendUint32(b, f.number), f.capacity)
}

// headerImage returns both header pages.
func (d *folder) headerImage(f *file) []byte {
	image := host.Aligned(headerPages * pageSize)
	frame.Put(image[:pageSize], d.headerBody(f))
	copy(image[pageSize:], image[:pageSize])
	return image
}

// parseFileHeader returns the capacity, or 0 if neither copy describes this file.
func (d *folder) parseFileHeader(image []byte, number uint32) (capacity uint32, err error) {
	for i := range headerPages {
		body, err := frame.Get(image[i*pageSize:][:pageSize])
		if errors.Is(err, host.ErrNewerFormat) {
			return 0, err
		}
		if err != nil || len(body) != fileHeaderSize {
			continue
		}
		cluster, replica, logs := le.Uint64(body), le.Uint16(body[8:]), int(le.Uint16(body[10:]))
		if cluster != d.Cluster || replica != d.Replica || logs != d.Logs {
			return 0, fmt.Errorf("%w: replica %d of cluster %016x with %d logs, not replica %d of cluster %016x with %d",
				host.ErrForeign, replica, cluster, logs, d.Replica, d.Cluster, d.Logs)
		}
		if le.Uint32(body[12:]) == number {
			capacity = le.Uint32(body[16:])
		}
	}
	return capacity, nil
}

// mendHeader rewrites each header page that is not as it should be. An unreadable copy goes first,
// so that a crash cannot tear the only good one.
func (d *folder) mendHeader(f *file) (mended int, err error) {
	want, have := d.headerImage(f)[:pageSize], host.Aligned(headerPages*pageSize)
	if err := host.ReadPages(f.handle, have, 0); err != nil {
		return 0, err
	}
	order := []int{0, 1}
	if _, err := frame.Get(have[pageSize:]); err != nil {
		order = []int{1, 0}
	}
	for _, i := range order {
		if bytes.Equal(have[i*pageSize:][:pageSize], want) {
			continue
		}
		if _, err := f.handle.WriteAt(want, int64(i)*pageSize); err != nil {
			return mended, err
		}
		mended++
	}
	return mended, nil
}

// makeFile creates a file and writes every page of it. A later synchronous write to a block that
// was merely allocated would also have to commit the file system's journal. first is an encoded
// segment to start with, if any. before, if set, runs ahead of each write and can cancel the work.
func (d *folder) makeFile(number, capacity uint32, first []byte, before func() error) (*file, error) {
	path := d.path(number, extNew)
	handle, err := d.FS.Create(path)
	if err != nil {
		return nil, err
	}
	f := d.newFile(handle, number, capacity)
	chunk := host.Aligned(int(min(capacity, fillPages)) * pageSize)
	copy(chunk[copy(chunk, d.headerImage(f)):], first)
	for page := uint32(0); page < capacity && err == nil; page += fillPages {
		if before != nil {
			if err = before(); err != nil {
				break
			}
		}
		_, err = handle.WriteAt(chunk[:min(capacity-page, fillPages)*pageSize], int64(page)*pageSize)
		clear(chunk[:headerPages*pageSize+len(first)])
	}
	return d.publish(f, path, err)
}

// reserveFile makes a file without writing its zeros. For large writes a commit of
// the journal costs less than writing every page twice.
func (d *folder) reserveFile(number uint32) (*file, error) {
	path := d.path(number, extNew)
	handle, err := d.FS.Create(path)
	if err != nil {
		return nil, err
	}
	f := d.newFile(handle, number, d.filePages())
	if err = handle.Reserve(int64(f.capacity) * pageSize); err == nil {
		_, err = handle.WriteAt(d.headerImage(f), 0)
	}
	return d.publish(f, path, err)
}

// recycleFile gives a trimmed file a new number. Its old segments then fail their checksums, which
// were seeded with the old number, so the file needs no zeroing.
func (d *folder) recycleFile(old, number uint32) (*file, error) {
	path := d.path(old, extFree)
	handle, err := d.FS.Open(path)
	if err != nil {
		return nil, err
	}
	f := d.newFile(handle, number, d.filePages())
	size, err := handle.Size()
	if err == nil && size != int64(f.capacity)*pageSize {
		err = fmt.Errorf("%s is not of the configured size", path)
	}
	if err == nil {
		_, err = handle.WriteAt(d.headerImage(f), 0)
	}
	return d.publish(f, path, err)
}

// publish durably renames a prepared file to its final name, or removes it if err is set.
func (d *folder) publish(f *file, path string, err error) (*file, error) {
	if err == nil {
		err = d.FS.Rename(path, d.path(f.number, extLog))
	}
	if err != nil {
		_ = d.FS.Remove(path) // Open clears up if this fails too
	} else if err = d.FS.SyncDir(d.Dir); err == nil {
		return f, nil
	}
	return nil, errors.Join(err, f.handle.Close())
}
