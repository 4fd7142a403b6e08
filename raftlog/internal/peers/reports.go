package peers

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// report is what a peer's last pulse said of its log and its store. Unlike Peer.held, it can go back.
type report struct {
	// Mark has term 0 unless the peer vouches for it.
	consensus.Mark
	noStore, full, lagging bool
}

func reportOf(pulse *wire.Pulse) report {
	return report{
		Mark:    consensus.Mark{Position: wire.Position{Index: pulse.Held, Term: pulse.HeldTerm}, Members: pulse.Members},
		noStore: pulse.NoStore, full: pulse.Full, lagging: pulse.Lagging,
	}
}

// Stored returns an index that as many other voters with a store hold as make a quorum, or all of them if
// they are fewer. Those entries are as safe without a witness as they would be in a cluster that had none.
func (s *Set) Stored() uint64 {
	held := make([]uint64, 0, wire.MaxMembers)
	for _, p := range s.list {
		if !s.members.Eligible(p.ID) {
			continue
		}
		// A peer that knew an older membership may have given up its store since.
		if r := &p.report; r.Term == 0 || r.noStore || r.Members.Version < s.members.Version {
			held = append(held, 0)
		} else {
			held = append(held, r.Index)
		}
	}
	if len(held) == 0 {
		return 0
	}
	slices.Sort(held)
	return held[max(len(held)-(s.members.Voters()/2+1), 0)]
}

// Offer returns the earliest entry from least on that a peer vouches for, or nil.
func (s *Set) Offer(least uint64) (offer *consensus.Mark) {
	for _, p := range s.list {
		if r := &p.report; r.Term != 0 && r.Index >= least && (offer == nil || r.Index < offer.Index) {
			offer = new(r.Mark)
		}
	}
	return offer
}
