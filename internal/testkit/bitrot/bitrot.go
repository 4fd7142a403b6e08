// Package bitrot damages files in place, as a worn device would, for tests and benchmarks.
package bitrot

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/storage/sstable"
)

// Flip inverts the given bits of a file.
func Flip(path string, bits ...int64) (err error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	for _, bit := range bits {
		var b [1]byte
		if _, err := f.ReadAt(b[:], bit/8); err != nil {
			return err
		}
		b[0] ^= 1 << (bit % 8)
		if _, err := f.WriteAt(b[:], bit/8); err != nil {
			return err
		}
	}
	return nil
}

// AtRate flips each bit of a file with the given probability, and returns how many it did.
func AtRate(path string, rate float64, rng *rand.Rand) (int, error) {
	info, err := os.Stat(path)
	if err != nil {
		return 0, err
	}
	var bits []int64
	for at := rng.ExpFloat64() / rate; at < float64(8*info.Size()); at += rng.ExpFloat64() / rate {
		bits = append(bits, int64(at))
	}
	return len(bits), Flip(path, bits...)
}

// FlipUsed flips a random bit of a file, short of any preallocated zeros at its end.
// It does nothing if the file has been deleted.
func FlipUsed(t testing.TB, path string, rng *rand.Rand) {
	t.Helper()
	data, err := os.ReadFile(path)
	if used := len(bytes.TrimRight(data, "\x00")); used > 0 {
		err = Flip(path, rng.Int64N(8*int64(used)))
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
}

// Table is an SST file as it was before any damage.
type Table struct {
	*sstable.Table
	Path string
	Size int64
}

// Tables returns a family's tables in a store's folder, oldest first. It leaves
// out those that are being written or deleted.
func Tables(t testing.TB, dir string, f store.Family) []Table {
	t.Helper()
	names, err := fs.Glob(os.DirFS(dir), "*.sst")
	if err != nil {
		t.Fatal(err)
	}
	var tables []Table
	for _, name := range names {
		if table, err := parse(filepath.Join(dir, name)); err == nil && table.Family == f {
			tables = append(tables, table)
		}
	}
	return tables
}

// Settled reports whether RocksDB has rewritten a family's oldest table. It does that, under a new
// name, when a snapshot is released, such as the one that "eyewall flush" takes. A test that picks
// a table sooner may damage a file that is about to be deleted.
func Settled(t testing.TB, dir string, f store.Family) bool {
	t.Helper()
	tables := Tables(t, dir, f)
	if len(tables) == 0 || len(tables[0].Blocks) == 0 {
		return false
	}
	data, err := os.ReadFile(tables[0].Path)
	if errors.Is(err, fs.ErrNotExist) {
		return false
	} else if err != nil {
		t.Fatal(err)
	}
	// The rewrite sets sequence numbers to zero. A block begins with three lengths and
	// a whole key, whose last seven bytes are that number.
	entry := data[tables[0].Blocks[0].Offset:]
	var lengths [3]uint64 // shared, key, value
	for i := range lengths {
		length, n := binary.Uvarint(entry)
		lengths[i], entry = length, entry[n:]
	}
	return binary.LittleEndian.Uint64(entry[lengths[1]-8:])>>8 == 0
}

func parse(path string) (Table, error) {
	file, err := os.Open(path)
	if err != nil {
		return Table{}, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return Table{}, err
	}
	table, err := sstable.Parse(file, info.Size())
	return Table{table, path, info.Size()}, err
}

// BlockOf returns the data block that would hold key, or -1.
func (t Table) BlockOf(key []byte) int {
	for i := range t.Blocks {
		if t.Range(i, nil).Overlaps(store.Through(t.Family, key, key)) {
			return i
		}
	}
	return -1
}

// Flip inverts one bit of a data block.
func (t Table) Flip(tb testing.TB, block int) { t.flip(tb, block, 1) }

// Wreck damages a data block so that only a patch can repair it. Like Flip, it
// does nothing if the table has been deleted.
func (t Table) Wreck(tb testing.TB, block int) { t.flip(tb, block, 4) }

func (t Table) flip(tb testing.TB, block int, count int64) {
	tb.Helper()
	b := t.Blocks[block]
	for n := range count {
		if err := Flip(t.Path, 8*b.Offset+8*b.Size*(n+1)/(count+1)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			tb.Fatal(err)
		}
	}
}

// ChunkFiles returns the paths of the chunk files in a store's folder, oldest first.
func ChunkFiles(t testing.TB, dir string) []string {
	t.Helper()
	paths, err := fs.Glob(os.DirFS(dir), "*.chunks")
	if err != nil || len(paths) == 0 {
		t.Fatalf("%s has no chunk files: %v", dir, err)
	}
	for i, name := range paths {
		paths[i] = filepath.Join(dir, name)
	}
	return paths
}
