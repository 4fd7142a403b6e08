package rocksdb

import (
	"github.com/linxGnu/grocksdb"

	"github.com/eyewall-io/eyewall/internal/store"
)

func (s *database) Write(b *store.Batch) error {
	return s.change(func() error {
		if b.Len() == 0 {
			return nil
		}
		s.writer.Lock()
		defer s.writer.Unlock()
		tombstones, err := s.admit(s.sorter.Sort(b))
		if err != nil {
			return err
		}
		reduced := s.sorter.Batch(tombstones)
		batch := grocksdb.WriteBatchFrom(reduced.Bytes())
		defer batch.Destroy()
		err = s.db.Write(s.writing, batch)
		if s.sealed.Swap(false) {
			s.tombstones.Reset(tombstones)
		}
		s.tombstones.Written(reduced)
		s.trims.add(tombstones)
		return err
	})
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
