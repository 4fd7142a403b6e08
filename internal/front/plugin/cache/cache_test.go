package cache

import (
	"bytes"
	"math"
	"os"
	"slices"
	"testing"
)

func filled(t *testing.T, size int) (root string, f *File, table []byte) {
	root, table = t.TempDir(), make([]byte, size)
	for i := range table {
		table[i] = byte(i*7 + i>>8)
	}
	f = Open(root, "id")
	t.Cleanup(f.Close)
	for i, block := range slices.Collect(slices.Chunk(table, BlockSize)) {
		if !f.Put(uint64(i), block) {
			t.Fatal("a block was not stored")
		}
	}
	return root, f, table
}

func TestAnyRangeReadsBack(t *testing.T) {
	_, f, table := filled(t, 2*BlockSize+700)
	edges := []int{0, 1, sectorPayload - 1, sectorPayload, BlockSize - 1, BlockSize, BlockSize + 1, len(table) - 1, len(table)}
	for i, from := range edges {
		for _, to := range edges[i:] {
			got := make([]byte, to-from)
			if n := f.ReadAt(got, uint64(from)); !bytes.Equal(got[:n], table[from:to]) {
				t.Errorf("%d to %d gave %d bytes, or wrong ones", from, to, n)
			}
		}
	}
	if index, missing := f.NextMissing(0, uint64(len(table))); missing {
		t.Errorf("block %d is said to be missing", index)
	}
}

func TestEveryFlippedBitIsAMiss(t *testing.T) {
	root, f, table := filled(t, 2*sectorPayload)
	stored, err := os.ReadFile(path(root, "id"))
	if err != nil {
		t.Fatal(err)
	}
	for bit := range 8 * len(stored) {
		at := bit / 8
		_, flipErr := f.file.WriteAt([]byte{stored[at] ^ 1<<(bit%8)}, int64(at))
		n := f.ReadAt(make([]byte, len(table)), 0)
		if _, err := f.file.WriteAt(stored[at:at+1], int64(at)); err != nil || flipErr != nil || n != at/sectorSize*sectorPayload {
			t.Fatalf("with bit %d flipped, %d bytes were read: %v, %v", bit, n, flipErr, err)
		}
	}
}

func TestAnotherTablesCopyIsAMiss(t *testing.T) {
	root, _, _ := filled(t, BlockSize)
	if err := os.Rename(path(root, "id"), path(root, "other")); err != nil {
		t.Fatal(err)
	}
	other := Open(root, "other")
	defer other.Close()
	if n := other.ReadAt(make([]byte, 10), 0); n != 0 {
		t.Errorf("%d bytes were read", n)
	}
}

func TestHolesAreFoundAndNeverRead(t *testing.T) {
	_, f, table := filled(t, BlockSize)
	f.Put(2, table)
	for from, want := range []uint64{1, 1, 3, 3} {
		if index, missing := f.NextMissing(uint64(from), 3*BlockSize+1); index != want || !missing {
			t.Errorf("from block %d: got %d, %t", from, index, missing)
		}
	}
	// This salt would give the sector a seed of 0, were seeds not odd.
	f.salt = math.MaxUint32 - blockSectors + 1
	if n := f.ReadAt(make([]byte, 10), BlockSize); n != 0 {
		t.Errorf("a hole gave %d bytes", n)
	}
}
