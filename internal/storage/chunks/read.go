package chunks

import (
	"errors"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/store"
)

// epoch is a period that ends whenever files are retired. A reader that began in a later epoch cannot
// have seen a reference to those files.
type epoch uint64

// readers counts the reads and snapshots in progress, by the epoch in which each began.
type readers struct {
	mu    sync.Mutex
	now   epoch
	count map[epoch]int
}

func (r *readers) enter() epoch {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.count[r.now]++
	return r.now
}

// join counts a read from a snapshot under the snapshot's epoch. That keeps the files even if the
// snapshot is released during the read.
func (r *readers) join(e epoch) epoch {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.count[e]++
	return e
}

func (r *readers) leave(e epoch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	invariant.Assert(r.count[e] > 0, "a reader leaves only an epoch that it entered")
	if r.count[e]--; r.count[e] == 0 {
		delete(r.count, e)
	}
}

func (r *readers) endEpoch() epoch {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.now++
	return r.now - 1
}

// oldest returns the earliest epoch that has a reader, or else the present one.
func (r *readers) oldest() epoch {
	r.mu.Lock()
	defer r.mu.Unlock()
	oldest := r.now
	for e := range r.count {
		oldest = min(oldest, e)
	}
	return oldest
}

// Get implements store.Reader.
func (s *Store) Get(f store.Family, key []byte) ([]byte, error) {
	if f != store.Streams {
		return s.index.Get(f, key)
	}
	defer s.readers.leave(s.readers.enter())
	return s.get(s.index, key)
}

// Scan implements store.Reader.
func (s *Store) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	if f != store.Streams {
		return s.index.Scan(f, from, to, visit)
	}
	defer s.readers.leave(s.readers.enter())
	return s.scan(s.index, from, to, visit)
}

func (s *Store) get(index store.Reader, key []byte) ([]byte, error) {
	value, err := index.Get(store.Streams, key)
	if err != nil || !isRef(value) {
		return value, err
	}
	r := Reader{Dir: s.config.Dir}
	defer r.Close()
	return s.resolve(&r, key, value)
}

// scanReaders keeps their buffers from one scan to the next.
var scanReaders = sync.Pool{New: func() any { return new(Reader) }}

func (s *Store) scan(index store.Reader, from, to []byte, visit func(key, value []byte) bool) error {
	r, _ := scanReaders.Get().(*Reader)
	defer scanReaders.Put(r)
	r.Dir = s.config.Dir
	defer r.Close()
	var failure error
	err := index.Scan(store.Streams, from, to, func(key, value []byte) bool {
		if isRef(value) {
			value, failure = s.resolve(r, key, value)
		}
		return failure == nil && visit(key, value)
	})
	if failure != nil {
		return failure
	}
	return err
}

func (s *Store) resolve(r *Reader, key, value []byte) ([]byte, error) {
	ref, err := parseRef(value)
	if err != nil {
		return nil, err
	}
	return s.read(r, Chunk{key, ref})
}

// read reads a chunk, and passes any damage to Config.Damaged.
func (s *Store) read(r *Reader, c Chunk) ([]byte, error) {
	value, err := r.Read(c)
	if d, ok := errors.AsType[*Damage](err); ok {
		s.config.Damaged(d.Chunk)
	}
	return value, err
}

type snapshot struct {
	store    *Store
	since    epoch
	index    store.Snapshot
	released sync.Once
}

// Snapshot implements store.Store.
func (s *Store) Snapshot() store.Snapshot {
	since := s.readers.enter()
	return &snapshot{store: s, since: since, index: s.index.Snapshot()}
}

func (s *snapshot) Get(f store.Family, key []byte) ([]byte, error) {
	if f != store.Streams {
		return s.index.Get(f, key)
	}
	defer s.store.readers.leave(s.store.readers.join(s.since))
	return s.store.get(s.index, key)
}

func (s *snapshot) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	if f != store.Streams {
		return s.index.Scan(f, from, to, visit)
	}
	defer s.store.readers.leave(s.store.readers.join(s.since))
	return s.store.scan(s.index, from, to, visit)
}

func (s *snapshot) Release() {
	s.released.Do(func() {
		s.index.Release()
		s.store.readers.leave(s.since)
	})
}
