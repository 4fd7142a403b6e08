package repair

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/storage/chunks"
	"github.com/eyewall-io/eyewall/internal/storage/sstable"
)

// Damage beyond these bounds is not listed. A later read or scrub finds it again.
const (
	maxSuspects = 256
	maxBlocks   = 16 << 10
)

// badBlock is a damaged data block, and where it is in its table.
type badBlock struct {
	rocks.Block
	index int
	place sstable.Block
	ref   chunks.Ref // if it is a chunk
}

// location names a block, or with a negative offset a whole table.
type location struct {
	table  string
	offset int64
}

func (b badBlock) location() location { return location{b.Table, b.place.Offset} }

// notifier wakes one waiter. Signals that come before the waiter has woken count as one.
type notifier chan struct{}

func (b notifier) signal() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// damageList holds the suspects, which reads and compactions have reported, and the blocks that a
// check has confirmed as damaged. It is not stored: after a restart, whatever is still damaged is
// found again.
type damageList struct {
	// wake wakes the goroutine that checks suspects, and found wakes the caller of Repair.
	wake, found notifier
	// unlisted counts the blocks for which it had no room.
	unlisted atomic.Uint64

	mu            sync.Mutex
	suspects      []location
	suspectChunks []chunks.Chunk
	blocks        map[location]badBlock
	compaction    bool  // one has met damage that is not yet repaired
	rebuildCause  error // damage that only a rebuild can mend
}

func newDamageList() *damageList {
	return &damageList{wake: make(notifier, 1), found: make(notifier, 1), blocks: make(map[location]badBlock)}
}

func (l *damageList) suspect(d *rocks.Damage) {
	l.mu.Lock()
	defer l.mu.Unlock()
	at := location{d.Table, d.Offset}
	_, known := l.blocks[at]
	if d.Compaction && !l.compaction {
		l.compaction = true
		l.wake.signal()
	}
	if !known && len(l.suspects) < maxSuspects && !slices.Contains(l.suspects, at) {
		l.suspects = append(l.suspects, at)
		l.wake.signal()
	}
}

func (l *damageList) takeSuspects() []location {
	l.mu.Lock()
	defer l.mu.Unlock()
	suspects := l.suspects
	l.suspects = nil
	return suspects
}

func (l *damageList) suspectChunk(c chunks.Chunk) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, known := l.blocks[location{c.File.Name(), c.Offset}]; !known && len(l.suspectChunks) < maxSuspects {
		l.suspectChunks = append(l.suspectChunks, c)
		l.wake.signal()
	}
}

func (l *damageList) takeSuspectChunks() []chunks.Chunk {
	l.mu.Lock()
	defer l.mu.Unlock()
	suspects := l.suspectChunks
	l.suspectChunks = nil
	return suspects
}

// add lists a block, and reports whether it was not listed before.
func (l *damageList) add(b badBlock) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, known := l.blocks[b.location()]; known {
		return false
	}
	if len(l.blocks) == maxBlocks {
		l.unlisted.Add(1)
		return false
	}
	l.blocks[b.location()] = b
	l.found.signal()
	return true
}

func (l *damageList) lookup(at location) (badBlock, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	b, ok := l.blocks[at]
	return b, ok
}

// remove reports whether the block was still listed.
func (l *damageList) remove(b badBlock) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, known := l.blocks[b.location()]
	delete(l.blocks, b.location())
	return known
}

// markLost records that no replica has a good copy of a block, and reports whether that was unknown
// before.
func (l *damageList) markLost(b badBlock) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if old, known := l.blocks[b.location()]; !known || old.Lost {
		return false
	}
	b.Lost = true
	l.blocks[b.location()] = b
	return true
}

// compactionStuck reports whether a compaction has met damage, and some damage is still listed.
func (l *damageList) compactionStuck() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.compaction = l.compaction && len(l.blocks)+len(l.suspects) > 0
	return l.compaction
}

func (l *damageList) requireRebuild(cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.rebuildCause == nil {
		l.rebuildCause = cause
		l.found.signal()
	}
}

// list returns the known blocks, the lost ones last.
func (l *damageList) list() []badBlock {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.SortedFunc(maps.Values(l.blocks), func(a, b badBlock) int {
		switch {
		case a.Lost && b.Lost:
			return 0 // in the map's random order, so that each gets its turn in Repair
		case a.Lost == b.Lost:
			return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(a.place.Offset, b.place.Offset))
		case a.Lost:
			return 1
		}
		return -1
	})
}

func (s *mender) Found() <-chan struct{} { return s.damage.found }

func (s *mender) Damaged() (blocks []rocks.Block) {
	for _, b := range s.damage.list() {
		blocks = append(blocks, b.Block)
	}
	return blocks
}

func (s *mender) RebuildCause() error {
	s.damage.mu.Lock()
	defer s.damage.mu.Unlock()
	return s.damage.rebuildCause
}
