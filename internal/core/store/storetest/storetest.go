// Package storetest checks an implementation of store.Store against a map.
package storetest

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// Model is what a store should hold.
type Model [store.Families]map[string]string

// NewModel returns an empty model.
func NewModel() Model { return Model{{}, {}, {}} }

// Apply makes a batch's changes.
func (m Model) Apply(b *store.Batch) {
	for c := range b.Changes() {
		switch c.Kind {
		case store.Put:
			m[c.Family][string(c.Key)] = string(c.Value)
		case store.Delete:
			delete(m[c.Family], string(c.Key))
		case store.DeleteRange:
			maps.DeleteFunc(m[c.Family], func(key, _ string) bool { return key >= string(c.Key) && key < string(c.Value) })
		}
	}
}

// Clone returns an independent copy.
func (m Model) Clone() Model {
	for f := range m {
		m[f] = maps.Clone(m[f])
	}
	return m
}

// Check fails the test unless a full scan of r shows exactly the model.
func (m Model) Check(t testing.TB, r store.Reader) {
	t.Helper()
	for f := range store.Families {
		if err := m.CheckScan(t, r, store.Range{Family: f}); err != nil {
			t.Fatal(err)
		}
	}
}

// CheckScan fails the test if a scan shows anything wrong. The scan may stop
// early with an error, which is returned.
func (m Model) CheckScan(t testing.TB, r store.Reader, in store.Range) error {
	t.Helper()
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(m[in.Family])), func(key string) bool {
		return key < string(in.From) || len(in.To) > 0 && key >= string(in.To)
	})
	right := true
	err := r.Scan(in.Family, in.From, in.To, func(key, value []byte) bool {
		right = len(want) > 0 && want[0] == string(key) && m[in.Family][want[0]] == string(value)
		if !right {
			t.Errorf("scan of %v showed %q = %.40q; the next key should be %q", in, key, value, want[:min(1, len(want))])
			return false
		}
		want = want[1:]
		return true
	})
	if !right {
		t.FailNow()
	}
	if err == nil && len(want) > 0 {
		t.Fatalf("scan of %v ended before %q", in, want[0])
	}
	return err
}

// CheckGet fails the test if a read of key is wrong. It returns any error but
// store.ErrNotFound.
func (m Model) CheckGet(t testing.TB, r store.Reader, f store.Family, key []byte) error {
	t.Helper()
	got, err := r.Get(f, key)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if want, present := m[f][string(key)]; present != (err == nil) || string(got) != want {
		t.Fatalf("%s %q: got %.40q, %v; want %.40q, present %v", f, key, got, err, want, present)
	}
	return nil
}

// Run drives an empty store with random batches, and checks its reads, a
// snapshot and a checkpoint, which it opens with open.
func Run(t *testing.T, s store.Store, open func(dir string) (store.Store, error)) {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	rng := rand.New(rand.NewPCG(1, 2))
	model := NewModel()
	snapshot, then := s.Snapshot(), model.Clone()
	for round := range 300 {
		b := randomBatch(rng)
		model.Apply(b)
		must(s.Write(b))
		f := store.Family(rng.IntN(int(store.Families)))
		must(model.CheckGet(t, s, f, randomKey(rng)))
		must(then.CheckGet(t, snapshot, f, randomKey(rng)))
		must(model.CheckScan(t, s, store.Range{Family: f, From: randomKey(rng), To: randomKey(rng)}))
		if round%50 == 0 {
			must(s.Flush())
			then.Check(t, snapshot)
			snapshot.Release()
			snapshot, then = s.Snapshot(), model.Clone()
		}
	}
	snapshot.Release()

	dir := filepath.Join(t.TempDir(), "checkpoint")
	must(s.Checkpoint(dir))
	must(s.Write(randomBatch(rng)))
	copied, err := open(dir)
	must(err)
	model.Check(t, copied)
	must(copied.Close())
}

// randomKey draws from few keys, among them the empty one and ones with zero bytes.
func randomKey(rng *rand.Rand) []byte {
	key := make([]byte, rng.IntN(5))
	for i := range key {
		key[i] = "\x00a\xff"[rng.IntN(3)]
	}
	return key
}

func randomBatch(rng *rand.Rand) *store.Batch {
	b := new(store.Batch)
	for range rng.IntN(120) {
		f, key := store.Family(rng.IntN(int(store.Families))), randomKey(rng)
		switch n := rng.IntN(200); {
		case n == 0:
			b.DeleteRange(f, key, append(store.After(key), randomKey(rng)...))
		case n < 50:
			b.Delete(f, key)
		case n < 60:
			b.Put(f, key, nil)
		default:
			b.Put(f, key, fmt.Append(nil, rng.Uint64()))
		}
	}
	return b
}
