package rocksdb

import (
	"errors"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

func (s *database) AllowBacklog(allow bool) error {
	s.backlogAllowed.Store(allow)
	if allow {
		return s.setEverywhere(unboundedBacklog)
	}
	return s.setEverywhere(boundedBacklog)
}

// keepBacklogAllowed runs on RocksDB's thread after a flush or a compaction.
//
// Such a job ends by comparing the backlog with the limits that held when it began (RocksDB's pull
// request 13294). That can stop writes until the next job ends, and while compaction is stuck there
// is no next job. Setting any option makes RocksDB compare again.
func (s *database) keepBacklogAllowed() {
	if !s.backlogAllowed.Load() {
		return
	}
	go func() {
		if s.heldBack() {
			_ = s.setEverywhere("disable_auto_compactions=false") // as it was; a failure fails the next write
		}
	}()
}

// heldBack reports whether RocksDB is stopping or slowing writes.
func (s *database) heldBack() bool {
	if s.enter() != nil {
		return false
	}
	defer s.leave()
	stopped, _ := s.db.GetIntProperty("rocksdb.is-write-stopped")
	slowedTo, _ := s.db.GetIntProperty("rocksdb.actual-delayed-write-rate")
	return stopped != 0 || slowedTo != 0
}

// setEverywhere sets options on all families concurrently. Each call ends by queueing behind the
// writer. If a later family had stalled the writer, calls made in turn would never reach it.
func (s *database) setEverywhere(options string) error {
	return s.change(func() error {
		var (
			calls sync.WaitGroup
			errs  [store.Families]error
		)
		for i, f := range s.families {
			calls.Go(func() { errs[i] = setOptions(s.db, f, options) })
		}
		calls.Wait()
		return errors.Join(errs[:]...)
	})
}
