package rocksdb

import "time"

func (s *database) Flush() error {
	return s.change(func() error {
		s.awaitRunningFlush()
		return flush(s.db, s.families, true)
	})
}

// awaitRunningFlush keeps a requested flush from stalling writes. There are two memtables, so
// switching one out while the other is being flushed would leave none to write to. It gives up if the
// writes fill a memtable themselves: they are then outrunning the flushes, and there may never be a
// gap.
func (s *database) awaitRunningFlush() {
	const poll = 2 * time.Millisecond
	for seals := s.seals.Load(); s.seals.Load() == seals && s.flushing(); {
		time.Sleep(poll)
	}
}

func (s *database) flushing() bool {
	running, _ := s.db.GetIntProperty("rocksdb.num-running-flushes")
	return running > 0
}
