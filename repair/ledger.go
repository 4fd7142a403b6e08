package repair

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/chunks"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sstable"
)

// What overflows these is met again later.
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

// bell wakes one waiter, however often it is rung.
type bell chan struct{}

func (b bell) signal() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// ledger is the damage that is suspected or known. It is not stored: after a
// restart, whatever is still damaged is found again.
type ledger struct {
	wake, found bell
	// unlisted counts the blocks for which it had no room.
	unlisted atomic.Uint64

	mu            sync.Mutex
	suspects      []location
	suspectChunks []chunks.Chunk
	blocks        map[location]badBlock
	compaction    bool  // one has met damage that is not yet repaired
	condemned     error // damage that only a rebuild can mend
}

func newLedger() *ledger {
	return &ledger{wake: make(bell, 1), found: make(bell, 1), blocks: make(map[location]badBlock)}
}

func (l *ledger) suspect(d *rocks.Damage) {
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

func (l *ledger) takeSuspects() []location {
	l.mu.Lock()
	defer l.mu.Unlock()
	suspects := l.suspects
	l.suspects = nil
	return suspects
}

func (l *ledger) suspectChunk(c chunks.Chunk) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, known := l.blocks[location{c.File.Name(), c.Offset}]; !known && len(l.suspectChunks) < maxSuspects {
		l.suspectChunks = append(l.suspectChunks, c)
		l.wake.signal()
	}
}

func (l *ledger) takeSuspectChunks() []chunks.Chunk {
	l.mu.Lock()
	defer l.mu.Unlock()
	suspects := l.suspectChunks
	l.suspectChunks = nil
	return suspects
}

// add reports whether the block is news.
func (l *ledger) add(b badBlock) bool {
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

func (l *ledger) lookup(at location) (badBlock, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	b, ok := l.blocks[at]
	return b, ok
}

// remove reports whether the block was still listed.
func (l *ledger) remove(b badBlock) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, known := l.blocks[b.location()]
	delete(l.blocks, b.location())
	return known
}

// lose reports whether the loss is news.
func (l *ledger) lose(b badBlock) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if old, known := l.blocks[b.location()]; !known || old.Lost {
		return false
	}
	b.Lost = true
	l.blocks[b.location()] = b
	return true
}

func (l *ledger) compactionStuck() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.compaction = l.compaction && len(l.blocks)+len(l.suspects) > 0
	return l.compaction
}

func (l *ledger) condemn(cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.condemned == nil {
		l.condemned = cause
		l.found.signal()
	}
}

// list returns the known blocks, the lost ones last.
func (l *ledger) list() []badBlock {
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

func (s *mender) Found() <-chan struct{} { return s.ledger.found }

func (s *mender) Damaged() (blocks []rocks.Block) {
	for _, b := range s.ledger.list() {
		blocks = append(blocks, b.Block)
	}
	return blocks
}

func (s *mender) Condemned() error {
	s.ledger.mu.Lock()
	defer s.ledger.mu.Unlock()
	return s.ledger.condemned
}
