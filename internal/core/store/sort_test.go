package store

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestSort(t *testing.T) {
	long := strings.Repeat("x", 128)
	var b Batch
	b.Put(Meta, []byte("a"), []byte("1"))
	b.Put(Keys, []byte("b"), []byte("overwritten"))
	b.Put(Keys, []byte(long), []byte("2"))
	b.Put(Keys, []byte("y"), []byte("overwritten"))
	b.Delete(Keys, []byte("y"))
	b.Put(Keys, []byte("c"), []byte("deleted"))
	b.DeleteRange(Keys, []byte("b"), []byte("d"))
	b.DeleteRange(Keys, []byte("a"), []byte("c"))
	b.Put(Keys, []byte("b"), []byte("3"))
	b.Put(Keys, nil, nil)
	want := []string{"14 keys a d", "5 keys  ", "5 keys b 3", "5 keys " + long + " 2", "4 keys y ", "5 meta a 1"}

	var sorter Sorter
	for range 2 {
		var got []string
		for c := range sorter.Batch(sorter.Sort(&b)).Changes() {
			got = append(got, fmt.Sprintf("%d %s %s %s", c.Kind, c.Family, c.Key, c.Value))
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %q", got)
		}
	}
}
