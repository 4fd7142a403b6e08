package sstable

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/rocksdb"
)

const keys = 200

func key(n int) []byte { return fmt.Appendf(nil, "<key %03d>", 3*n) }

// realTable has RocksDB write a table in which each value is its key, padded.
func realTable(t testing.TB) ([]byte, *Table) {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := filepath.Join(t.TempDir(), "db")
	must(rocksdb.Create(rocks.Config{Dir: dir}))
	s, err := rocksdb.Open(rocks.Config{Dir: dir})
	must(err)
	var b store.Batch
	b.DeleteRange(store.Streams, []byte("x"), []byte("y"))
	for n := range keys {
		b.Put(store.Streams, key(n), append(key(n), make([]byte, 100)...))
	}
	must(errors.Join(s.Write(&b), s.Close()))
	paths, err := filepath.Glob(dir + "/*.sst")
	must(err)
	file, err := os.ReadFile(paths[0])
	must(err)
	table, err := parse(file)
	must(err)
	return file, table
}

func parse(file []byte) (*Table, error) { return Parse(bytes.NewReader(file), int64(len(file))) }

func TestEachKeyIsInItsBlocksRangeAndNoOther(t *testing.T) {
	file, table := realTable(t)
	for n := range keys {
		home, found := table.Find(int64(bytes.Index(file, append(key(n), make([]byte, 100)...))))
		for i := range table.Blocks {
			if in := table.Range(i, key(0)).Overlaps(store.Through(store.Streams, key(n), key(n))); !found || in != (i == home) {
				t.Fatalf("%s is in block %d, and block %d has range %v", key(n), home, i, table.Range(i, key(0)))
			}
		}
	}
}

func TestEveryBitOfTheTailIsChecked(t *testing.T) {
	file, table := realTable(t)
	for bit := 8 * int(table.Tail); bit < 8*len(file); bit++ {
		file[bit/8] ^= 1 << (bit % 8)
		if _, err := parse(file); !errors.Is(err, host.ErrDamaged) {
			t.Fatalf("bit %d of %d: %v", bit, 8*len(file), err)
		}
		file[bit/8] ^= 1 << (bit % 8)
	}
}

func TestCorrect(t *testing.T) {
	want := Block{Size: 300}.Blank()
	copy(want, "some entries")
	seal(want)
	confirm := func(p []byte) bool { return bytes.Equal(p, want) }
	for bit := range 8 * len(want) {
		block := bytes.Clone(want)
		block[bit/8] ^= 1 << (bit % 8)
		if Intact(block) || !Correct(block, confirm) || !Intact(block) {
			t.Fatalf("bit %d was not corrected", bit)
		}
		block[bit/8] ^= 1 << (bit % 8)
		block[(bit/8+100)%200] ^= 3
		if Correct(block, confirm) {
			t.Fatalf("three bits from %d were corrected", bit)
		}
	}
}

// The input is a block's contents, so that no checksum keeps the fuzzer out.
func FuzzBlocks(f *testing.F) {
	file, _ := realTable(f)
	p := parser{file: bytes.NewReader(file), size: int64(len(file))}
	if _, err := p.table(); err != nil {
		f.Fatal(err)
	}
	for _, b := range p.tail {
		f.Add(file[b.Offset:b.End()-trailerSize], false)
	}
	f.Fuzz(func(t *testing.T, contents []byte, straddle bool) {
		_ = new(Table).readProperties(contents) // must not panic
		table := &Table{straddle: straddle}
		if p.readIndex(table, contents) != nil {
			return
		}
		for i, b := range table.Blocks {
			if found, ok := table.Find(b.Offset); !ok || found != i {
				t.Fatalf("block %d is found at %d", i, found)
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	file, _ := realTable(f)
	f.Add(file)
	f.Fuzz(func(t *testing.T, file []byte) {
		if table, err := parse(file); err == nil && table.Tail > int64(len(file)) || err != nil && !errors.Is(err, host.ErrDamaged) {
			t.Fatalf("%+v, %v", table, err)
		}
	})
}
