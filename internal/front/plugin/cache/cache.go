// Package cache keeps local copies of tables, so that reads need not go to the cluster.
//
// A copy is named by its stream's id and never by RocksDB's name, which two writers in turn can both
// use. It is a sparse file of sectors, each of which proves itself:
//
//	508 bytes of the table, or zeros after its end | CRC32C u32, little-endian and not inverted
//
// The CRC starts from a seed that depends on the id and on the sector's place. So a hole, a torn write,
// a flipped bit and another file's bytes all look the same, and are fetched again. Nothing needs a sync
// or an index, and processes can share a folder. rocksdb/plugin/table.cc reads the same layout.
//
// A cache that cannot be written only makes reads slower. All of it is safe for concurrent use.
package cache

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	sectorSize    = 512
	sectorPayload = sectorSize - 4
	blockSectors  = 64
	// BlockSize is the bytes of a table in one record of its stream, and the unit in which a copy is filled.
	BlockSize = blockSectors * sectorPayload
	// storedBlock is a multiple of the page, so that a missing block is a hole.
	storedBlock = blockSectors * sectorSize

	// Folder lies in the database's folder.
	Folder = "eyewall-cache"
	// suffix is the format's version. Files with any other are left alone.
	suffix = ".v1"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// File is the copy of one table. The nil File holds nothing.
type File struct {
	file *os.File
	salt uint32
}

func path(root, id string) string { return filepath.Join(root, Folder, id+suffix) }

// Open returns the copy of a table in a database's folder, which may be empty, or nil if there can be none.
func Open(root, id string) *File {
	_ = os.MkdirAll(filepath.Join(root, Folder), 0o755) // OpenFile fails if this matters
	f, err := os.OpenFile(path(root, id), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		if f, err = os.Open(path(root, id)); err != nil {
			return nil
		}
	}
	return &File{file: f, salt: crc32.Checksum([]byte(id), castagnoli)}
}

// Close ends all use of the copy.
func (f *File) Close() {
	if f != nil {
		_ = f.file.Close() // what did not reach the disk is fetched again
	}
}

// Raw returns a descriptor, or -1, and the salt of the seeds, for a reader in C++.
func (f *File) Raw() (fd int, salt uint32) {
	if f == nil {
		return -1, 0
	}
	return int(f.file.Fd()), f.salt
}

// sum has an odd seed, because from a seed of 0 a sector of zeros would pass.
func (f *File) sum(sector uint64, payload []byte) uint32 {
	seed := (f.salt+uint32(sector))<<1 | 1
	return ^crc32.Update(^seed, castagnoli, payload)
}

var blocks = sync.Pool{New: func() any { return new([storedBlock]byte) }}

// Put stores the block with an index. Only a table's last block may be short.
func (f *File) Put(index uint64, data []byte) (stored bool) {
	if f == nil {
		return false
	}
	buf, _ := blocks.Get().(*[storedBlock]byte)
	defer blocks.Put(buf)
	out := buf[:0]
	for part := range slices.Chunk(data, sectorPayload) {
		payload := buf[len(out):][:sectorPayload]
		clear(payload[copy(payload, part):])
		sum := f.sum(index*blockSectors+uint64(len(out)/sectorSize), payload)
		out = binary.LittleEndian.AppendUint32(buf[:len(out)+sectorPayload], sum)
	}
	_, err := f.file.WriteAt(out, int64(index*storedBlock))
	return err == nil
}

// ReadAt fills p with the table's bytes from an offset, as far as the copy has them whole.
func (f *File) ReadAt(p []byte, offset uint64) (n int) {
	if f == nil {
		return 0
	}
	buf, _ := blocks.Get().(*[storedBlock]byte)
	defer blocks.Put(buf)
	sector, skip := offset/sectorPayload, int(offset%sectorPayload)
	for n < len(p) {
		want := min((skip+len(p)-n+sectorPayload-1)/sectorPayload, blockSectors) * sectorSize
		got, _ := f.file.ReadAt(buf[:want], int64(sector*sectorSize)) // a short read is a miss
		for s := range slices.Chunk(buf[:got/sectorSize*sectorSize], sectorSize) {
			if f.sum(sector, s[:sectorPayload]) != binary.LittleEndian.Uint32(s[sectorPayload:]) {
				return n
			}
			n += copy(p[n:], s[skip:sectorPayload])
			sector, skip = sector+1, 0
		}
		if got < want {
			break
		}
	}
	return n
}

// NextMissing returns the first block, from an index on, that was never stored in a table of some size.
// It reads no data, so it passes over damage.
func (f *File) NextMissing(from, size uint64) (index uint64, found bool) {
	if f == nil {
		return 0, false
	}
	at := int64(from * storedBlock)
	if hole, err := f.file.Seek(at, unix.SEEK_HOLE); err == nil {
		at = hole // it fails beyond the file's end
	}
	return uint64(at) / storedBlock, uint64(at) < (size+sectorPayload-1)/sectorPayload*sectorSize
}

// Remove deletes a table's copy, if there is one.
func Remove(root, id string) { _ = os.Remove(path(root, id)) }

// List returns the ids of the copies in a database's folder.
func List(root string) (ids []string) {
	entries, _ := os.ReadDir(filepath.Join(root, Folder)) // there may be none
	for _, e := range entries {
		if id, ok := strings.CutSuffix(e.Name(), suffix); ok {
			ids = append(ids, id)
		}
	}
	return ids
}
