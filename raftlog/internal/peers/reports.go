package peers

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// report is what a peer's last pulse said of its log and its store. Unlike Peer.held, it can go back.
type report struct {
	// Mark has term 0 unless the peer vouches for it.
	consensus.Mark
	stored                 uint64
	noStore, full, lagging bool
}

func reportOf(pulse *wire.Pulse) report {
	return report{
		Mark:   consensus.Mark{Position: wire.Position{Index: pulse.Held, Term: pulse.HeldTerm}, Members: pulse.Members},
		stored: pulse.Stored, noStore: pulse.NoStore, full: pulse.Full, lagging: pulse.Lagging,
	}
}

// current reports whether a peer is a voter with a store, and has said so under the present membership. One
// that knew an older membership may have given up its store since.
func (s *Set) current(p *Peer) bool {
	return s.members.Eligible(p.ID) && !p.report.noStore && p.report.Members.Version >= s.members.Version
}

// Stored returns an index that as many voters with a store hold as make a quorum, or all of them if they are
// fewer. Those entries are as safe without a witness as they would be in a cluster that had none. own is what
// this replica's store counts for.
func (s *Set) Stored(own uint64) uint64 {
	held := make([]uint64, 0, wire.MaxMembers)
	for _, m := range s.members.List {
		switch p := s.Get(m.ID); {
		case !m.Eligible():
		case m.ID == s.self:
			held = append(held, own)
		case s.current(p) && p.report.Term != 0:
			held = append(held, p.report.Index)
		default:
			held = append(held, 0)
		}
	}
	if len(held) == 0 {
		return 0
	}
	slices.Sort(held)
	return held[max(len(held)-(s.members.Voters()/2+1), 0)]
}

// Relayed returns the highest Stored that a live voter with a store reports. It may have heard one that has
// died since, or that this replica cannot hear.
func (s *Set) Relayed(now time.Time) (stored uint64) {
	for _, p := range s.list {
		if s.current(p) && s.alive(now, p) {
			stored = max(stored, p.report.stored)
		}
	}
	return stored
}

// OtherWitness returns a witness in step that a leading witness should hand over to, or 0. It should if it has
// skipped what every live store needs next: the other one may still have that.
func (s *Set) OtherWitness(now time.Time) (other uint16) {
	stuck := false
	for _, p := range s.list {
		switch {
		case !p.votes || !s.alive(now, p):
		case !s.members.Eligible(p.ID):
			if p.keepsUp {
				other = p.ID
			}
		case p.needsCheckpoint:
			stuck = true
		default:
			return 0
		}
	}
	if !stuck {
		return 0
	}
	return other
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
