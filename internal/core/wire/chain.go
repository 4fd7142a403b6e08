package wire

import "slices"

// These values of Peer.Type are not Raft's. They belong to chains, and so to level 2.
//
// A relay is an append whose entry, if it has one, and the entry before it are both of the message's own
// term. That leaves LogTerm and Aux free to hold the hops, so a relay is no larger than an append:
//
//	type u8 | flags u8 | chunk u8 | chunks u8 | sum u32 |
//	term u64 | index u64 | hop u16 x 4 | commit u64 | hop u16 x 4 | heard u64
const (
	// TypeRelay is an append that its receiver takes as the leader's, and passes on to the next hop.
	TypeRelay = 0x40 + iota
	// TypeMark is passed on likewise, and each receiver answers the leader. Index is its number.
	TypeMark
	// TypeMarkSeen is that answer. Index is the mark's number, and Aux the replica that it came from.
	TypeMarkSeen
)

// Hops is the ids of the replicas that a message has yet to visit, followed by zeros.
type Hops [MaxMembers - 1]uint16

// Cut returns the first hop, which is 0 if there is none, and the rest.
func (h Hops) Cut() (first uint16, rest Hops) {
	copy(rest[:], h[1:])
	return h[0], rest
}

// IDs returns the hops without the zeros.
func (h *Hops) IDs() []uint16 {
	if n := slices.Index(h[:], 0); n >= 0 {
		return h[:n]
	}
	return h[:]
}

// Hops returns those that come after the receiver of a relay or a mark.
func (p *Peer) Hops() (h Hops) {
	for i := range 4 {
		h[i], h[4+i] = uint16(p.LogTerm>>(16*i)), uint16(p.Aux>>(16*i))
	}
	return h
}

// SetHops is the reverse of Hops.
func (p *Peer) SetHops(h Hops) {
	p.LogTerm, p.Aux = 0, 0
	for i := range 4 {
		p.LogTerm |= uint64(h[i]) << (16 * i)
		p.Aux |= uint64(h[4+i]) << (16 * i)
	}
}
