package rocksdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/linxGnu/grocksdb"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// maxPagePairs bounds how far a scan reads ahead. Pages start at one pair,
// because many scans want no more.
const maxPagePairs = 256

func (s *database) Get(f store.Family, key []byte) ([]byte, error) {
	s.memtables.readers.RLock()
	defer s.memtables.readers.RUnlock()
	for {
		value, err := s.get(s.reading, s.era.Load(), f, key)
		if !errors.Is(err, errOutdated) {
			return value, err
		}
	}
}

func (s *database) get(options *grocksdb.ReadOptions, since *era, f store.Family, key []byte) ([]byte, error) {
	if err := s.enter(); err != nil {
		return nil, err
	}
	defer s.leave()
	found, err := s.db.GetCF(options, s.families[f], key)
	if err != nil {
		return nil, s.report(err)
	}
	defer found.Free()
	switch {
	case since.changed() && since.rewrote(store.Through(f, key, key)):
		return nil, errOutdated
	case !found.Exists():
		return nil, store.ErrNotFound
	}
	return append([]byte{}, found.Data()...), nil
}

func (s *database) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.leave()
	s.memtables.readers.RLock()
	defer s.memtables.readers.RUnlock()
	since := s.era.Load()
	c := openCursor(s.db, s.families[f], nil, from, to)
	return s.scan(c, since, store.Range{Family: f, From: from, To: to}, visit)
}

func (s *database) scan(c cursor, since *era, r store.Range, visit func(key, value []byte) bool) error {
	outdated, stopped := false, false
	err := c.each(func(key, value []byte) bool {
		outdated = since.changed() && since.rewrote(store.Through(r.Family, r.From, key))
		stopped = outdated || !visit(key, value)
		return !stopped
	})
	switch {
	case err != nil:
		return s.report(err)
	case outdated, !stopped && since.rewrote(r):
		return errOutdated
	}
	return nil
}

// each visits the cursor's pairs and closes it. An error beyond the pair at
// which the visitor stops does not count.
func (c cursor) each(visit func(key, value []byte) bool) error {
	defer c.close()
	for pairs := 1; ; pairs = min(4*pairs, maxPagePairs) {
		page, done, err := c.next(pairs)
		for len(page) > 0 {
			keyEnd := 8 + int(binary.NativeEndian.Uint32(page))
			end := keyEnd + int(binary.NativeEndian.Uint32(page[4:]))
			if !visit(page[8:keyEnd:keyEnd], page[keyEnd:end:end]) {
				return nil
			}
			page = page[end:]
		}
		if done {
			return err
		}
	}
}

// report classifies a read's error, and passes damage on to Config.Damaged.
func (s *database) report(err error) error {
	if !isDamage(err) {
		return fmt.Errorf("reading %s: %w", s.config.Dir, err)
	}
	d := parseDamage(err.Error(), false)
	s.config.Damaged(d)
	return d
}

type snapshot struct {
	store *database
	since *era

	mu      sync.RWMutex
	native  *grocksdb.Snapshot // nil once released
	options *grocksdb.ReadOptions
}

func (s *database) Snapshot() store.Snapshot {
	snap := &snapshot{store: s, since: s.era.Load()}
	if s.enter() == nil {
		defer s.leave()
		s.memtables.readers.RLock() // until Release
		snap.native, snap.options = s.db.NewSnapshot(), grocksdb.NewDefaultReadOptions()
		snap.options.SetSnapshot(snap.native)
	}
	return snap
}

func (s *snapshot) Get(f store.Family, key []byte) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.native == nil {
		return nil, errClosed
	}
	return s.store.get(s.options, s.since, f, key)
}

func (s *snapshot) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	if err := s.store.enter(); err != nil {
		return err
	}
	defer s.store.leave()
	s.mu.RLock()
	if s.native == nil {
		s.mu.RUnlock()
		return errClosed
	}
	// The cursor pins its own state, so the snapshot may be released meanwhile.
	s.store.memtables.readers.RLock()
	defer s.store.memtables.readers.RUnlock()
	c := openCursor(s.store.db, s.store.families[f], s.native, from, to)
	s.mu.RUnlock()
	return s.store.scan(c, s.since, store.Range{Family: f, From: from, To: to}, visit)
}

func (s *snapshot) Release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.native == nil {
		return
	}
	if s.store.enter() == nil {
		s.store.db.ReleaseSnapshot(s.native)
		s.store.leave()
	}
	s.store.memtables.readers.RUnlock()
	s.options.Destroy()
	s.native = nil
}
