package peers

import "time"

// Under full load a new or rejoining replica applies entries no faster than the others, and
// so would never catch up. While one is behind and moving, the leader paces itself: it takes
// on only three bytes for every four that this follower acknowledges.

// maxDebt bounds the bytes that clients must make up for, after the follower has stood still.
const maxDebt = 256 << 10

type pace struct {
	// credit is the bytes that the leader may still take on.
	credit int
	// movedAt is when the follower last acknowledged something new.
	movedAt time.Time
}

// setsPace reports whether the leader should slow down for this follower. It never does for a reader.
func (p *Peer) setsPace(commit uint64) bool {
	return p.match != 0 && p.match+InflightEntries/4 < commit && (p.rejoining || !p.votes) && !p.reader
}

// earn credits the entries from the follower's match up to index.
func (p *Peer) earn(now time.Time, index, commit uint64, size func(index uint64) int) {
	p.pace.movedAt = now
	if !p.setsPace(commit) {
		p.pace.credit = 0
		return
	}
	for i := p.match + 1; i <= min(index, p.match+InflightEntries); i++ {
		p.pace.credit += size(i) * 3 / 4
	}
}

// Charge counts a proposal against the followers that set the pace.
func (s *Set) Charge(bytes int, commit uint64) {
	for _, p := range s.list {
		if p.setsPace(commit) {
			p.pace.credit = max(p.pace.credit-bytes, -maxDebt)
		}
	}
}

// Outpacing reports whether the leader should take nothing on for now. It ignores
// a follower that stands still, which could otherwise stop all writes.
func (s *Set) Outpacing(now time.Time, commit uint64) bool {
	for _, p := range s.list {
		if p.pace.credit < 0 && p.setsPace(commit) && now.Sub(p.pace.movedAt) < s.electionTimeout/2 {
			return true
		}
	}
	return false
}
