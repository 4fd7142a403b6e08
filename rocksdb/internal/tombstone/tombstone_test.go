package tombstone

import (
	"math/rand/v2"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

const keys = 64

func key(n int) []byte { return []byte{byte(n)} }

// memtable does RocksDB's bookkeeping the slow way.
type memtable struct {
	depth [keys + 1]int
	bound [keys + 1]bool
	live  [keys + 1]bool // put since the last tombstone over it
}

func (m *memtable) add(r store.Range) {
	m.bound[r.From[0]], m.bound[r.To[0]] = true, true
	for k := r.From[0]; k < r.To[0]; k++ {
		m.depth[k], m.live[k] = m.depth[k]+1, false
	}
}

func (m *memtable) weight() (sum int) {
	for k, depth := range m.depth {
		if m.bound[k] {
			sum += depth
		}
	}
	return sum
}

func TestLedgerMirrorsTheMemtable(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var (
		ledger                    Ledger
		m                         memtable
		sorter                    store.Sorter
		spent, refused, shortened int
	)
	for range 20_000 {
		var b store.Batch
		for range rng.IntN(4) {
			if from := rng.IntN(keys); rng.IntN(2) == 0 {
				b.Put(store.Keys, key(from), nil)
			} else {
				b.DeleteRange(store.Keys, key(from), key(from+1+rng.IntN(keys-from)))
			}
		}
		ranges := sorter.Sort(&b)
		tombstones, ok := ledger.Admit(ranges)
		if !ok {
			ledger.Reset(nil)
			m, spent, refused = memtable{}, 0, refused+1
			if tombstones, ok = ledger.Admit(ranges); !ok {
				t.Fatal("a new memtable refused a write")
			}
		}
		var asked [keys]bool
		for _, r := range ranges {
			for k := r.From[0]; k < r.To[0]; k++ {
				asked[k] = true
			}
		}
		for _, r := range tombstones {
			m.add(r)
			for k := r.From[0]; k < r.To[0]; k++ {
				if !asked[k] {
					t.Fatalf("%v deletes more than %v", r, ranges)
				}
			}
		}
		for k := range keys {
			if asked[k] && (m.live[k] || m.depth[k] == 0) {
				t.Fatalf("key %d outlives %v, written as %v", k, ranges, tombstones)
			}
		}
		if shortened += len(ranges) - len(tombstones); len(tombstones) > 0 {
			spent += m.weight()
		}
		if ledger.weight != m.weight() || spent > Budget {
			t.Fatalf("the ledger's weight is %d and the memtable's %d, with %d spent", ledger.weight, m.weight(), spent)
		}
		reduced := sorter.Batch(tombstones)
		ledger.Written(reduced)
		for c := range reduced.Changes() {
			m.live[c.Key[0]] = m.live[c.Key[0]] || c.Kind == store.Put
		}
	}
	if refused == 0 || shortened == 0 {
		t.Fatalf("%d writes were refused, and %d ranges needed no tombstone", refused, shortened)
	}
}

func TestDoubtfulTombstonesAreCountedButNotReliedOn(t *testing.T) {
	ranges := []store.Range{{From: key(1), To: key(5)}}
	var ledger Ledger
	ledger.Reset(ranges)
	if tombstones, _ := ledger.Admit(ranges); len(tombstones) != 1 || ledger.weight != 2 {
		t.Fatalf("tombstones %v, weight %d", tombstones, ledger.weight)
	}
}
