package flashlog

import (
	"slices"
	"sort"

	"github.com/eyewall-io/eyewall/internal/flash"
)

// place is where a record's payload starts.
type place struct {
	file   uint32
	extent uint32 // of the file's extents
	offset uint32 // among that segment's payloads
}

// slot is all that memory holds of a record: 40 bytes.
type slot struct {
	term, commit uint64
	sum, size    uint32
	place
	flags uint8
}

func (s *slot) record(log int, index uint64) flash.Record {
	return flash.Record{Log: log, Index: index, Term: s.term, Commit: s.commit, Sum: s.sum, Size: s.size, Flags: s.flags}
}

const chunkSlots = 256

// index holds one log's live records, which are consecutive. It grows by chunks
// so that a lane never copies it whole.
type index struct {
	chunks []*[chunkSlots]slot
	skip   int // slots of the first chunk that were dropped
	count  int
	first  uint64
}

func (x *index) last() uint64 { return x.first + uint64(x.count) - 1 }

// at returns nil if there is no such record.
func (x *index) at(i uint64) *slot {
	if i < x.first || i-x.first >= uint64(x.count) {
		return nil
	}
	n := x.skip + int(i-x.first)
	return &x.chunks[n/chunkSlots][n%chunkSlots]
}

func (x *index) push(i uint64, s slot) {
	if x.count == 0 {
		x.first = i
	}
	if x.skip+x.count == len(x.chunks)*chunkSlots {
		x.chunks = append(x.chunks, new([chunkSlots]slot))
	}
	x.count++
	*x.at(i) = s
}

func (x *index) dropThrough(i uint64) {
	if x.count == 0 || i < x.first {
		return
	}
	n := int(min(i, x.last())-x.first) + 1
	x.first, x.count, x.skip = x.first+uint64(n), x.count-n, x.skip+n
	x.chunks = slices.Delete(x.chunks, 0, x.skip/chunkSlots)
	x.skip %= chunkSlots
}

// catalog is the live records and their files. Writing and recovery change it
// through the same apply, so they cannot disagree.
type catalog struct {
	logs  []index
	files []*file // oldest first; the last is being written
}

func (c *catalog) current() *file { return c.files[len(c.files)-1] }

func (c *catalog) file(number uint32) *file {
	return c.files[sort.Search(len(c.files), func(i int) bool { return c.files[i].number >= number })]
}

func (c *catalog) apply(it *item, f *file, at place) {
	x := &c.logs[it.Log]
	switch it.kind {
	case kindAppend:
		if x.at(it.Index) != nil {
			c.cut(it.Log, it.Index)
		} else if x.count > 0 && it.Index != x.last()+1 {
			c.forget(it.Log)
		}
		x.push(it.Index, slot{term: it.Term, commit: it.Commit, sum: it.Sum, size: it.Size, flags: it.Flags, place: at})
		f.ends[it.Log] = it.Index
	case kindMend:
		// The record still lives and dies with the file of its original.
		if s := x.at(it.Index); s != nil && s.term == it.Term {
			s.place, s.sum, s.size = at, it.Sum, it.Size
		}
	case kindReset:
		c.forget(it.Log)
	case kindPardon:
		return
	}
	f.used = true
}

// cut drops a live record and all after it.
func (c *catalog) cut(log int, from uint64) {
	x := &c.logs[log]
	if from == x.first {
		c.forget(log)
		return
	}
	x.count = int(from - x.first)
	for _, f := range c.files {
		f.ends[log] = min(f.ends[log], from-1)
	}
}

func (c *catalog) forget(log int) {
	c.logs[log] = index{}
	for _, f := range c.files {
		f.ends[log] = 0
	}
}
