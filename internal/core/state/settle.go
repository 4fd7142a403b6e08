package state

import (
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Decided returns the ids of the transactions that a store knows to have committed.
func Decided(r store.Reader) (ids []uint64, err error) {
	err = scanDecisions(r, func(d wire.Decision) bool {
		ids = append(ids, d.ID)
		return true
	})
	return ids, err
}

// Settle does a settler's work for the store of a cluster that will never serve again. It commits
// the prepared writes that are among the decided, and returns how many others it left without effect.
func Settle(st store.Store, logs int, decided map[uint64]bool) (undecided int, err error) {
	s, err := Open(Config{Store: st, Logs: logs})
	if err != nil {
		return 0, err
	}
	for _, x := range s.locks.All() {
		if !x.Writes {
			continue
		}
		result := wire.Result{}
		if decided[x.ID] {
			s.Begin(wire.AllLogs(logs))
			if result, err = s.commit(x, s.now()); err != nil {
				return 0, err
			}
			s.finishStreams()
			s.closeRecord()
			s.entry.logs = 0 // Finish would also trim by retention
			if err := st.Write(s.Seal(new(store.Batch)).Batch); err != nil {
				return 0, err
			}
		}
		if result.Outcome != wire.Found {
			undecided++
		}
	}
	return undecided, st.Flush()
}
