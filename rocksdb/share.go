package rocksdb

import (
	"context"

	"github.com/linxGnu/grocksdb"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

func (s *database) SizeWithin(keys store.Range) int64 {
	outside, tables := s.measure(store.Keys, around(s.pastAllKeys(), keys))
	_, streams := s.measure(store.Streams, nil)
	return int64(tables-min(outside, tables)+streams) + s.memtableBytes()
}

func (s *database) PurgeOutside(ctx context.Context, keys store.Range) {
	if outside, tables := s.measure(store.Keys, around(s.pastAllKeys(), keys)); outside >= max(minPurge, tables/purgeShareSettled) {
		s.purge(ctx, store.Keys)
	}
}

// around returns what lies before a range, and what lies after it up to end.
func around(end []byte, r store.Range) (rest []grocksdb.Range) {
	if len(r.From) > 0 {
		rest = append(rest, grocksdb.Range{Start: []byte{}, Limit: r.From})
	}
	if len(r.To) > 0 && string(r.To) < string(end) {
		rest = append(rest, grocksdb.Range{Start: r.To, Limit: end})
	}
	return rest
}

// pastAllKeys returns a key after those of every table, since RocksDB measures no open range.
func (s *database) pastAllKeys() (end []byte) {
	if s.enter() != nil {
		return nil
	}
	defer s.leave()
	for _, table := range s.db.GetLiveFilesMetaData() {
		if string(table.LargestKey) > string(end) {
			end = table.LargestKey
		}
	}
	return store.After(end)
}
