package raftlog

// Under a saturating load a newcomer applies no faster than the others, and so
// would never catch up. While one is behind and moving, the leader takes on only
// three quarters of what that one acknowledges.

// maxDebt bounds the bytes that clients must make up for, after a newcomer has stood still.
const maxDebt = 256 << 10

// paced reports whether the leader should slow down for a follower.
func (l *raftLog) paced(p *peer) bool {
	return p.match != 0 && p.match+inflightEntries/4 < l.commit && (p.catchingUp || !l.members.Votes(p.id))
}

// acknowledged notes that a follower has the log through index.
func (l *raftLog) acknowledged(p *peer, index uint64) {
	if index <= p.match {
		return
	}
	if l.paced(p) {
		for i := p.match + 1; i <= min(index, p.match+inflightEntries); i++ {
			r, _ := l.cfg.Flash.Lookup(l.cfg.Log, i) // one that is not there yet earns nothing
			p.credit += int(r.Size) * 3 / 4
		}
	} else {
		p.credit = 0
	}
	p.match, p.movedAt = index, l.now
}

// spend charges an entry to the followers that set the pace.
func (l *raftLog) spend(e *entry) {
	for _, p := range l.peers {
		if l.paced(p) {
			p.credit = max(p.credit-int(e.record(l.cfg.Log).Size), -maxDebt)
		}
	}
}

// outpacing ignores a newcomer that stands still, so that it cannot stop the writes.
func (l *raftLog) outpacing() bool {
	for _, p := range l.peers {
		if p.credit < 0 && l.paced(p) && l.now.Sub(p.movedAt) < l.cfg.ElectionTimeout/2 {
			return true
		}
	}
	return false
}
