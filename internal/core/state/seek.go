package state

import (
	"sort"

	"github.com/tidwall/btree"
)

// eachChunk visits a stream's chunks in the store and the open batch, from the one that holds an offset.
func (s *State) eachChunk(st *stream, offset uint64, visit func(key, value []byte) bool) error {
	more := true
	if offset < st.stored {
		err := scanChunks(s.cfg.Store, st.name, offset, st.stored, func(key, value []byte) bool {
			more = visit(key, value)
			return more
		})
		if err != nil {
			return err
		}
	}
	for i := sort.Search(len(st.unwritten), func(i int) bool { return st.unwritten[i].end > offset }); more && i < len(st.unwritten); i++ {
		change, _, _ := s.batch.Next(st.unwritten[i].at)
		more = visit(change.Key, change.Value)
	}
	return nil
}

// seek returns the first record that keep accepts, or the place after the last.
// It is for retention passes, which come between requests, when no records are open.
func (s *State) seek(st *stream, keep func(record) bool) (record, error) {
	found := record{offset: st.Next, position: st.written}
	if st.First == st.Next {
		return found, nil
	}
	c := cursor{next: st.First, end: st.Next, visit: func(r record) bool {
		if keep(r) {
			found = r
			return false
		}
		return true
	}}
	if err := s.eachChunk(st, st.First, c.feed); err != nil {
		return record{}, err
	}
	return found, c.err()
}

// locate returns the record at an offset without its data, or the place after the last.
func (s *State) locate(st *stream, offset uint64) (record, error) {
	if offset == st.Next {
		return record{offset: offset, position: st.written}, nil
	}
	if first := st.Next - st.open.count; offset >= first {
		position := st.written - st.open.size + st.open.after(offset-first).size
		return record{offset: offset, position: position, time: s.progress.logs[st.log].clock}, nil
	}
	index := s.streams.indexes.find(st, offset)
	if !index.holds(st, offset) {
		err := s.eachChunk(st, offset, func(key, value []byte) bool {
			index = s.streams.indexes.add(st, key, value)
			return false
		})
		if err != nil {
			return record{}, err
		}
	}
	if !index.holds(st, offset) {
		return record{}, missingRecord(offset)
	}
	return record{offset: offset, position: index.position + uint64(index.starts[offset-index.first]), time: index.time}, nil
}

// chunkIndexes spares a request that trims many times from reading a chunk each
// time. They last for one request, in which no chunk is written.
type chunkIndexes struct {
	byKey btree.Map[string, chunkIndex]
	bytes int
}

type chunkIndex struct {
	stream                *stream
	first, position, time uint64
	// starts has the position of each good record within the chunk.
	starts []uint32
}

func (i chunkIndex) holds(st *stream, offset uint64) bool {
	return i.stream == st && offset >= i.first && offset-i.first < uint64(len(i.starts))
}

// find returns the only index that can hold an offset.
func (x *chunkIndexes) find(st *stream, offset uint64) (found chunkIndex) {
	x.byKey.Ascend(string(chunkKey(nil, st.name, offset+1)), func(_ string, i chunkIndex) bool {
		found = i
		return false
	})
	return found
}

func (x *chunkIndexes) add(st *stream, key, value []byte) chunkIndex {
	const limit, perIndex, perRecord = 32 << 20, 128, 4
	c, ok := parseChunk(key, value)
	if !ok {
		return chunkIndex{}
	}
	index := chunkIndex{stream: st, first: c.first, position: c.position, time: c.time}
	for start := 0; uint64(len(index.starts)) < c.end-c.first; {
		data, ok := c.records.Next()
		if !ok {
			break
		}
		index.starts, start = append(index.starts, uint32(start)), start+len(data)
	}
	if x.bytes > limit {
		*x = chunkIndexes{}
	}
	x.byKey.Set(string(key), index)
	x.bytes += perIndex + len(key) + perRecord*cap(index.starts)
	return index
}
