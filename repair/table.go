package repair

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/storage/chunks"
	"github.com/eyewall-io/eyewall/internal/storage/sstable"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/repair/internal/spare"
)

const (
	readSpan = 256 << 10 // how much of a table is read at once
	sumSize  = 8         // NAME.sums holds an XXH64 of each data block, little-endian
)

// table is an SST file whose tail is good, open for reading.
type table struct {
	*sstable.Table
	name string
	file *os.File
	size int64
}

func (t *table) close() { _ = t.file.Close() } // nothing was written

// openTable mends the table's tail if it must.
func (f *folder) openTable(name string) (*table, error) {
	file, err := os.Open(f.path(name))
	if err != nil {
		return nil, err
	}
	t := &table{name: name, file: file}
	if t.size, err = file.Seek(0, io.SeekEnd); err == nil {
		err = f.parse(t)
	}
	if err != nil {
		t.close()
		return nil, fmt.Errorf("%s: %w", f.path(name), err)
	}
	return t, nil
}

func (f *folder) parse(t *table) error {
	var damage error
	if t.Table, damage = sstable.Parse(t.file, t.size); damage == nil {
		return nil
	}
	copied, err := f.readSpare(t.name + copySuffix)
	if err != nil {
		return err
	}
	t.size = max(t.size, copied.End())
	if t.Table, err = sstable.Parse(copied.Over(t.file), t.size); err != nil {
		return damage
	}
	return f.restore(t.name, copied)
}

// maintainTable makes any spare of a table that is missing or damaged. A table of
// the Meta family is copied whole, and mended here: the replica needs it to
// start, before it could ask for a patch.
func (f *folder) maintainTable(t *table) error {
	from, damaged := t.Tail, false
	if t.Family == store.Meta {
		from, damaged = 0, t.firstDamaged(t.file) != nil
	} else if err := f.maintainSums(t); err != nil {
		return err
	}
	// A copy can be as large as a table, so it is loaded only if there is something to mend.
	if !damaged && (f.off || spare.Covers(f.sparePath(t.name+copySuffix), from, t.size)) {
		return nil
	}
	copied, err := f.readSpare(t.name + copySuffix)
	if err != nil {
		return err
	}
	if damaged {
		if err := t.firstDamaged(copied.Over(t.file)); err != nil {
			return err
		}
		if err := f.restore(t.name, copied); err != nil {
			return err
		}
	}
	if !copied.Damaged && copied.End() == t.size {
		return nil
	}
	f.writeSpare(t.name+copySuffix, copied, io.NewSectionReader(t.file, from, t.size-from))
	return nil
}

// maintainSums stores a second checksum of each data block, which confirms the correction of a
// flipped bit.
func (f *folder) maintainSums(t *table) error {
	old, err := f.readSpare(t.name + sumsSuffix)
	if err != nil || f.off || !old.Damaged && old.End() == int64(sumSize*len(t.Blocks)) {
		return err
	}
	sums := make([]byte, sumSize*len(t.Blocks))
	old.Overlay(sums, 0) // a block that has since been damaged keeps its old sum
	err = t.eachBlock(t.file, func(i int, block []byte) error {
		if sstable.Intact(block) {
			binary.LittleEndian.PutUint64(sums[sumSize*i:], xxhash.Sum64(block))
		}
		return nil
	})
	f.writeSpare(t.name+sumsSuffix, old, whole(sums))
	return err
}

// eachBlock visits the data blocks. One that cannot be read is empty.
func (t *table) eachBlock(file io.ReaderAt, visit func(i int, block []byte) error) error {
	var span []byte
	for i := 0; i < len(t.Blocks); {
		start, end := t.Blocks[i].Offset, i+1
		for end < len(t.Blocks) && t.Blocks[end].End()-start <= readSpan {
			end++
		}
		size := t.Blocks[end-1].End() - start
		if int64(cap(span)) < size {
			span = make([]byte, max(size, min(readSpan, t.Tail)))
		}
		n, _ := file.ReadAt(span[:size], start) // what is missing is read again by block
		for ; i < end; i++ {
			b := t.Blocks[i]
			block := span[b.Offset-start : b.End()-start]
			if b.End()-start > int64(n) {
				block = readBlock(file, b)
			}
			if err := visit(i, block); err != nil {
				return err
			}
		}
	}
	return nil
}

func readBlock(file io.ReaderAt, b sstable.Block) []byte {
	block := make([]byte, b.Size)
	if _, err := file.ReadAt(block, b.Offset); err != nil {
		return nil
	}
	return block
}

func (t *table) firstDamaged(file io.ReaderAt) error {
	return t.eachBlock(file, func(i int, block []byte) error {
		if sstable.Intact(block) {
			return nil
		}
		return fmt.Errorf("%s at offset %d: %w", t.file.Name(), t.Blocks[i].Offset, host.ErrDamaged)
	})
}

// uncached reads from the device, where the page cache could hide damage.
type uncached struct{ *os.File }

func (u uncached) ReadAt(p []byte, offset int64) (int, error) {
	_ = unix.Fadvise(int(u.Fd()), offset, int64(len(p)), unix.FADV_DONTNEED) // only advice
	return u.File.ReadAt(p, offset)
}

// correct undoes a single flipped bit in a block, if its second checksum agrees.
func (f *folder) correct(b badBlock) (done bool, err error) {
	if b.Chunk {
		return chunks.Correct(f.dir, b.ref)
	}
	sums, err := f.readSpare(b.Table + sumsSuffix)
	if err != nil {
		return false, err
	}
	var sum [sumSize]byte
	sums.Overlay(sum[:], int64(sumSize*b.index))
	file, err := os.OpenFile(f.path(b.Table), os.O_RDWR, 0)
	if err != nil {
		return false, unlessGone(err)
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	block := readBlock(file, b.place)
	if !sstable.Correct(block, func(p []byte) bool { return xxhash.Sum64(p) == binary.LittleEndian.Uint64(sum[:]) }) {
		return false, nil
	}
	// These are the original bytes, so they are right for any other link too.
	if _, err := file.WriteAt(block, b.place.Offset); err != nil {
		return false, err
	}
	return true, file.Sync()
}

// blank empties blocks of the table at path. A checkpoint that shares the file
// lacks the patch, so it must keep the damage: the store then gets its own copy.
func blank(path string, blocks []badBlock) (err error) {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); !ok || stat.Nlink > 1 {
		if err := unshare(path); err != nil {
			return err
		}
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	for _, b := range blocks {
		if _, err := file.WriteAt(b.place.Blank(), b.place.Offset); err != nil {
			return err
		}
	}
	return file.Sync()
}

func unshare(path string) error {
	return durable.Replace(path, func(w io.Writer) error {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		_, err = io.Copy(w, file)
		return errors.Join(err, file.Close())
	})
}
