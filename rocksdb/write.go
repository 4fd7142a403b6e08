package rocksdb

import "github.com/eyewall-io/eyewall/internal/core/store"

func (s *database) Write(b *store.Batch) error {
	return s.change(func() error {
		if b.Len() == 0 {
			return nil
		}
		s.writer.Lock()
		defer s.writer.Unlock()
		reduced, tombstones, err := s.reduce(b)
		if err != nil {
			return err
		}
		err = s.memtables.write(s.db, reduced)
		if s.sealed.Swap(false) {
			s.tombstones.Reset(tombstones)
		}
		s.tombstones.Written(reduced)
		s.trims.add(tombstones)
		s.swept.add(b)
		s.pool.wrote(len(reduced.Bytes()), s.config.MemoryBudget)
		return err
	})
}

// reduce returns a batch with b's effect and the fewest range tombstones. That takes a sort, so a
// batch that deletes no range is returned as it is.
func (s *database) reduce(b *store.Batch) (reduced *store.Batch, tombstones []store.Range, err error) {
	for c := range b.Changes() {
		if c.Kind == store.DeleteRange {
			tombstones, err = s.admit(s.sorter.Sort(b))
			return s.sorter.Batch(tombstones), tombstones, err
		}
	}
	return b, nil, nil
}

// admit returns the tombstones that delete ranges, and makes room for them in the memtables.
func (s *database) admit(ranges []store.Range) ([]store.Range, error) {
	for {
		if s.sealed.Swap(false) {
			s.tombstones.Reset(nil)
		}
		if tombstones, ok := s.tombstones.Admit(ranges); ok {
			return tombstones, nil
		}
		if err := flush(s.db, s.families, false); err != nil {
			return nil, err
		}
		s.sealed.Store(true) // RocksDB says nothing if the memtables were empty
	}
}
