package digest

import (
	"fmt"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

func key(i int) []byte { return fmt.Appendf(nil, "k%04d", i) }

func TestCompareNamesTheReplicasAndTheKeys(t *testing.T) {
	type harms map[uint16]func(*store.Batch)
	put := func(k []byte, v string) func(*store.Batch) {
		return func(b *store.Batch) { b.Put(store.Keys, k, []byte(v)) }
	}
	drop := func(from, to int) func(*store.Batch) {
		return func(b *store.Batch) { b.DeleteRange(store.Keys, key(from), key(to)) }
	}
	for name, c := range map[string]struct {
		harms harms
		want  string
	}{
		"equal":       {nil, "1000 equal"},
		"a value":     {harms{2: put(key(500), "w")}, "999 equal; [2] k0500-k0500"},
		"extra keys":  {harms{1: put([]byte("a"), ""), 3: put([]byte("z"), "")}, "1000 equal; [1] a-a; [3] z-z"},
		"a lost run":  {harms{3: drop(10, 20)}, "990 equal; [3] k0010-k0019"},
		"two places":  {harms{1: drop(10, 12), 2: drop(12, 14)}, "996 equal; [1] k0010-k0011; [2] k0012-k0013"},
		"no majority": {harms{1: put(key(7), "x"), 2: drop(7, 8)}, "999 equal; [1 2 3] k0007-k0007"},
		"everything":  {harms{2: drop(0, 1000)}, "0 equal; [2] k0000-k0199; unfinished"},
	} {
		stores := map[uint16]store.Store{}
		for id := uint16(1); id <= 3; id++ {
			var b store.Batch
			for i := range 1000 {
				put(key(i), "v")(&b)
			}
			if harm := c.harms[id]; harm != nil {
				harm(&b)
			}
			stores[id] = memstore.New()
			if err := stores[id].Write(&b); err != nil {
				t.Fatal(err)
			}
		}
		report, err := Compare(func(from []byte, limit int) (pages map[uint16]Page, err error) {
			pages = map[uint16]Page{}
			for id, s := range stores {
				if pages[id], err = Compute(t.Context(), s, Request{From: from, Limit: limit}); err != nil {
					return nil, err
				}
			}
			return pages, nil
		})
		got := fmt.Sprintf("%d equal", report.Keys)
		for _, d := range report.Differences {
			got += fmt.Sprintf("; %v %s-%s", d.Replicas, d.First, d.Last)
		}
		if report.Unfinished {
			got += "; unfinished"
		}
		if err != nil || got != c.want {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
		}
	}
}
