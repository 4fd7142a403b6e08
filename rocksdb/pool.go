package rocksdb

// #include "pool.h"
import "C"

import (
	"maps"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/linxGnu/grocksdb"

	"github.com/eyewall-io/eyewall/internal/rocks"
)

// checksPerBudget is how often a pool adds up its memtables while a budget's worth of bytes is written.
const checksPerBudget = 128

// pool is what the stores of one host share. RocksDB's own WriteBufferManager would flush the store
// that is being written, however small its memtables, and leave those of idle stores in place.
type pool struct {
	mu     sync.Mutex
	c      *C.ews_pool
	stores map[*database]bool

	// written counts bytes since the last check, and checking says that one is under way.
	written  atomic.Int64
	checking atomic.Bool
	// rewriting makes repairs take turns. A store may write to a table in place once it has the only
	// link, but another that has just given up its link must first have closed the file.
	rewriting sync.Mutex
}

// pools finds what a rocks.Pool stands for, while any of its stores is open.
var pools = struct {
	sync.Mutex
	open map[*rocks.Pool]*pool
}{open: map[*rocks.Pool]*pool{}}

// joinPool makes a store that is about to open a member of its pool.
func (s *database) joinPool(options *grocksdb.Options) {
	pools.Lock()
	defer pools.Unlock()
	if s.config.Pool == nil {
		s.config.Pool = new(rocks.Pool)
	}
	if s.pool = pools.open[s.config.Pool]; s.pool == nil {
		s.pool = &pool{c: C.ews_pool_new(), stores: map[*database]bool{}}
		pools.open[s.config.Pool] = s.pool
	}
	p := s.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stores[s] = false
	// With two, a long flush of one store does not hold up the split of another.
	threads := min(len(p.stores), max(2, runtime.GOMAXPROCS(0)/2))
	C.ews_pool_join(p.c, (*C.rocksdb_options_t)(native(options)), C.int(threads))
}

// opened lets the pool flush a store.
func (p *pool) opened(s *database) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stores[s] = true
}

func (s *database) leavePool() {
	pools.Lock()
	defer pools.Unlock()
	p := s.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if delete(p.stores, s); len(p.stores) == 0 {
		C.ews_pool_free(p.c)
		delete(pools.open, s.config.Pool)
	}
}

// wrote counts a write, and now and then checks the memtables in the background.
func (p *pool) wrote(bytes int, budget int64) {
	if p.written.Add(int64(bytes)) < budget/checksPerBudget || !p.checking.CompareAndSwap(false, true) {
		return
	}
	p.written.Store(0)
	go func() {
		defer p.checking.Store(false)
		for fullest := p.overBudget(budget); fullest != nil; fullest = p.overBudget(budget) {
			if fullest.Flush() != nil { // its next write reports that
				return
			}
		}
	}()
}

// overBudget returns the store with the largest memtables if those of all stores are too large
// together. The limit leaves room for the one that is being flushed. A lone store has RocksDB's own.
func (p *pool) overBudget(budget int64) (fullest *database) {
	p.mu.Lock()
	open := maps.Clone(p.stores)
	p.mu.Unlock()
	maps.DeleteFunc(open, func(_ *database, opened bool) bool { return !opened })
	if len(open) < 2 {
		return nil
	}
	var total, most int64
	for s := range open {
		size := s.memtableBytes()
		if total += size; size > most {
			fullest, most = s, size
		}
	}
	// Even an empty memtable takes some room, which no flush gives back.
	if total <= budget*3/8 || most < emptyMemtables {
		return nil
	}
	return fullest
}

// emptyMemtables is more than a store's memtables take when they hold nothing.
const emptyMemtables = 256 << 10

func (s *database) memtableBytes() (total int64) {
	if s.enter() != nil {
		return 0
	}
	defer s.leave()
	for _, f := range s.families {
		size, _ := s.db.GetIntPropertyCF("rocksdb.cur-size-active-mem-table", f)
		total += int64(size)
	}
	return total
}
