package caller

import "time"

const (
	// minConvoy is how many writes must be outstanding before any waits for company.
	minConvoy = 256
	// maxLinger bounds that wait, so that a stalled shard costs the others little.
	maxLinger = 10 * time.Millisecond
)

// convoy makes a busy client's writes to several shards leave together.
//
// Each shard pays for an entry, a sync and several wake-ups in a round, however few writes that has. Left
// alone, the calls gather at the slowest shard, and the others spend the hosts' time on rounds of a few.
// So new writes wait until they are seven eighths of all that are outstanding.
type convoy struct {
	// leavesAt is when the writes that wait go in any case, or zero if they need not wait.
	leavesAt moment
}

func (v *convoy) review(active []*shard, now moment) {
	var sent, unsent, busy int
	for i := 0; i < len(active) && len(active) > 1; i++ {
		if s, u := active[i].countWrites(); s+u > 0 {
			sent, unsent, busy = sent+s, unsent+u, busy+1
		}
	}
	gathering := busy > 1 && sent+unsent >= minConvoy && unsent > 0 && unsent < 7*sent
	switch {
	case !gathering || v.leavesAt != 0 && now >= v.leavesAt:
		v.leavesAt = 0
	case v.leavesAt == 0:
		v.leavesAt = now + maxLinger
	}
}

// countWrites counts the calls that were routed here by key.
func (sh *shard) countWrites() (sent, unsent int) {
	for i := range sh.sessions {
		for n, r := range sh.sessions[i].queue {
			if n < sh.sessions[i].numbered {
				sent += len(r.calls)
			} else {
				unsent += len(r.calls)
			}
		}
	}
	return sent, unsent
}
