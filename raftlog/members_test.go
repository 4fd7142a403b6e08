package raftlog

import (
	"net/netip"
	"testing"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/wire"
)

func voters(version uint32, ids ...uint16) wire.Members {
	members := wire.Members{Version: version, Highest: ids[len(ids)-1]}
	for _, id := range ids {
		addr := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), 100*id)
		members.List = append(members.List, wire.Member{ID: id, Addr: addr, Control: addr})
	}
	return members
}

// Mending asks each peer in turn, so the departed must not crowd out the living.
func TestReplacedPeersDoNotPileUp(t *testing.T) {
	l := &raftLog{cfg: consensus.Config{Self: 1}}
	for id := uint16(3); id < 10*maxPeers; id++ {
		l.setMembers(voters(uint32(id), 1, 2, id))
		if len(l.peers) > maxPeers || l.peer(2) == nil || l.peer(id) == nil {
			t.Fatalf("with replica %d the log has %d peers, or lacks a member", id, len(l.peers))
		}
	}
}
