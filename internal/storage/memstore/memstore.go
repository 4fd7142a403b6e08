// Package memstore is a store.Store in memory. The simulator uses it in place of RocksDB, and so does
// a replica with a custom StateMachine. It is safe for concurrent use, and starts no goroutine. As in
// RocksDB, a crash may lose the latest batches, but never part of one.
package memstore

import (
	"bytes"
	"sync"

	"github.com/tidwall/btree"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// maxUnflushed bounds the batches kept for Crash. Beyond it they count as
// flushed, as when RocksDB fills a memtable.
const maxUnflushed = 4096

// Store implements store.Store on copy-on-write B-trees.
type Store struct {
	dir    string     // empty: memory only
	saving sync.Mutex // keeps an older state from overwriting a newer file

	mu        sync.RWMutex
	live      *state
	flushed   *state         // memory only
	unflushed []*store.Batch // memory only
}

// New returns an empty store that never touches a disk, except in Checkpoint.
func New() *Store { return from(new(state)) }

func from(s *state) *Store { return &Store{live: s, flushed: s.copy()} }

// Get implements store.Reader.
func (s *Store) Get(f store.Family, key []byte) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.live.Get(f, key)
}

// Scan implements store.Reader. The visitor may write to the store.
func (s *Store) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	return s.frozen().Scan(f, from, to, visit)
}

// Write implements store.Store.
func (s *Store) Write(b *store.Batch) error {
	if b.Len() == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.live.apply(b)
	switch {
	case s.dir != "":
	case len(s.unflushed) == maxUnflushed:
		s.flushed, s.unflushed = s.live.copy(), nil
	default:
		s.unflushed = append(s.unflushed, b.Clone())
	}
	return nil
}

// Snapshot implements store.Store in constant time.
func (s *Store) Snapshot() store.Snapshot { return s.frozen() }

func (s *Store) frozen() *state {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.live.copy()
}

// Flush implements store.Store.
func (s *Store) Flush() error {
	if s.dir != "" {
		s.saving.Lock()
		defer s.saving.Unlock()
		return save(s.dir, s.frozen())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flushed, s.unflushed = s.live.copy(), nil
	return nil
}

// Checkpoint implements store.Store. The simulator uses Clone instead.
func (s *Store) Checkpoint(dir string) error { return create(dir, s.frozen()) }

// Close implements store.Store. It does not flush.
func (s *Store) Close() error { return nil }

// Unflushed returns how many batches a crash of a memory-only store could lose.
func (s *Store) Unflushed() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.unflushed)
}

// Crash returns what a crash of a memory-only store would leave if the first
// keep unflushed batches survived. The receiver is unchanged.
func (s *Store) Crash(keep int) *Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	left := s.flushed.copy()
	for _, b := range s.unflushed[:min(keep, len(s.unflushed))] {
		left.apply(b)
	}
	return from(left)
}

// Clone returns an independent memory-only store with everything written so far, flushed.
func (s *Store) Clone() *Store { return from(s.frozen()) }

// state is one version of the data. Only a Store's live state ever changes.
type state [store.Families]btree.Map[string, []byte]

// copy needs exclusive access: it marks the receiver's nodes as shared.
func (s *state) copy() *state {
	c := new(state)
	for f := range s {
		c[f] = *s[f].Copy()
	}
	return c
}

func (s *state) apply(b *store.Batch) {
	for c := range b.Changes() {
		tree := &s[c.Family]
		switch c.Kind {
		case store.Put:
			tree.Set(string(c.Key), bytes.Clone(c.Value))
		case store.Delete:
			tree.Delete(string(c.Key))
		case store.DeleteRange:
			var doomed []string
			tree.Ascend(string(c.Key), func(key string, _ []byte) bool {
				if key >= string(c.Value) {
					return false
				}
				doomed = append(doomed, key)
				return true
			})
			for _, key := range doomed {
				tree.Delete(key)
			}
		}
	}
}

func (s *state) Get(f store.Family, key []byte) ([]byte, error) {
	value, ok := s[f].Get(string(key))
	if !ok {
		return nil, store.ErrNotFound
	}
	return bytes.Clone(value), nil
}

func (s *state) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	var buf []byte
	s[f].Ascend(string(from), func(key string, value []byte) bool {
		if len(to) > 0 && key >= string(to) {
			return false
		}
		buf = append(buf[:0], key...)
		return visit(buf, value)
	})
	return nil
}

func (s *state) Release() {}
