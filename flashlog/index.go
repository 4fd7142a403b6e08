package flashlog

import (
	"slices"
	"sort"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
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

const blockSlots = 256

// index holds one log's live records, which are consecutive. It grows by blocks of slots, so that
// an append never has to copy the whole of it.
type index struct {
	blocks []*[blockSlots]slot
	skip   int // slots of the first block that were dropped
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
	return &x.blocks[n/blockSlots][n%blockSlots]
}

func (x *index) push(i uint64, s slot) {
	invariant.Assert(x.count == 0 || i == x.last()+1, "a log's records in the flashlog are consecutive")
	if x.count == 0 {
		x.first = i
	}
	if x.skip+x.count == len(x.blocks)*blockSlots {
		x.blocks = append(x.blocks, new([blockSlots]slot))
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
	x.blocks = slices.Delete(x.blocks, 0, x.skip/blockSlots)
	x.skip %= blockSlots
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

// apply updates the index for an item that is stored at a place in f.
func (c *catalog) apply(it *item, f *file, at place) {
	x := &c.logs[it.Log]
	switch it.kind {
	case kindAppend:
		if x.at(it.Index) != nil {
			c.truncate(it.Log, it.Index)
		} else if x.count > 0 && it.Index != x.last()+1 {
			c.forget(it.Log)
		}
		x.push(it.Index, slot{term: it.Term, commit: it.Commit, sum: it.Sum, size: it.Size, flags: it.Flags, place: at})
		f.ends[it.Log] = it.Index
	case kindMend:
		// f.ends is left alone, so the record is still trimmed with the file of its original.
		if s := x.at(it.Index); s != nil && s.term == it.Term {
			s.place, s.sum, s.size = at, it.Sum, it.Size
		}
	case kindReset:
		c.forget(it.Log)
	case kindKnownGap:
		return
	}
	f.used = true
}

// truncate drops a live record and all after it.
func (c *catalog) truncate(log int, from uint64) {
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

// check verifies that no live record lies in a file that has been trimmed, where a
// read would return another record's bytes.
func (c *catalog) check() {
	for log := range c.logs {
		x := &c.logs[log]
		for n := range uint64(x.count) {
			if number := x.at(x.first + n).file; number < c.files[0].number || number > c.current().number {
				invariant.Failf("log %d, index %d is in flashlog file %d, which is not kept", log, x.first+n, number)
			}
		}
	}
}

// forget drops every record of a log.
func (c *catalog) forget(log int) {
	c.logs[log] = index{}
	for _, f := range c.files {
		f.ends[log] = 0
	}
}
