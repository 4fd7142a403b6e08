package caller

import (
	"net/netip"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A client may have two addresses for a replica: its own file's, and the one that the cluster tells
// it. Behind mapped ports only the first works, and after a move only the second. So it keeps to the
// one in use while that answers. Otherwise it greets the others too, and takes whichever answers.

// silentAfter is how long a hello may go unanswered before other addresses are tried.
const silentAfter = 100 * time.Millisecond

// A hello's nonce is the time, and above that the address that it went to. The answer's source
// cannot say, since a translator may have changed it.
const (
	inUse = iota
	fromBook
	fromCluster
	ways

	wayShift = 62
)

// reach is how a replica is reached, beside the peer's Addr, which is the address in use.
type reach struct {
	// told is where the cluster last said that it is, and tried where each way's last hello went.
	told  netip.AddrPort
	tried [ways]netip.AddrPort
	// askedAt is when the first hello went that has not been answered.
	askedAt moment

	// Each of a replica's ports may see a client under another address, if a translator is between, and
	// so give it another cookie. given is the last that each gave, and split says that they differ.
	given [wire.MaxLogs]uint64
	split bool
}

func (cl *cluster) silent(p *peer) bool {
	return !address.Usable(p.Addr) || p.askedAt != 0 && p.askedAt >= p.heardAt && cl.now-p.askedAt >= silentAfter
}

// greet sends a replica a hello, and if it is silent, one to each other address that it may have.
func (cl *cluster) greet(p *peer, log int) {
	if p.askedAt == 0 || p.askedAt < p.heardAt {
		p.askedAt = cl.now
	}
	if cl.hello(p, log); !cl.silent(p) {
		return
	}
	p.tried[inUse], p.tried[fromCluster] = p.Addr, p.told
	if book := cl.cfg.Book; book != nil {
		book.Refresh(p.HostID())
		p.tried[fromBook] = book.Route(p.HostID())
	}
	for way := fromBook; way < ways; way++ {
		if addr := p.tried[way]; addr != p.tried[inUse] && addr != p.tried[way-1] {
			other := peer{Member: p.Member}
			other.Addr = addr
			cl.post(&other, wire.KindHello, log, wire.AppendHello(wire.Begin(cl.datagram), uint64(way)<<wayShift|uint64(cl.now)))
		}
	}
}

// refreshIn is how long after a probe the next is due. A new client is still waiting for its names.
func (cl *cluster) refreshIn() time.Duration {
	if slices.ContainsFunc(cl.peers, func(p *peer) bool { return !address.Usable(p.Addr) }) {
		return min(max(cl.now/2, minProbe), refreshEvery)
	}
	return refreshEvery
}

// takeWay strips a notice's nonce of the way that its hello went, and changes to that address if the
// one in use is silent. It reports whether the notice came by the address now in use.
func (cl *cluster) takeWay(p *peer, n *wire.Notice) bool {
	way := n.Nonce >> wayShift
	n.Nonce &= 1<<wayShift - 1
	if way == inUse || way >= ways {
		return way == inUse
	}
	if cl.silent(p) && p.Addr != p.tried[way] {
		p.Addr = p.tried[way]
		cl.publishMembers()
	}
	return p.Addr == p.tried[way]
}

// relocate updates a peer from a membership, but for the address in use, if it has one.
func (cl *cluster) relocate(p *peer, m wire.Member) {
	p.told = m.Addr
	if p.ID != 0 {
		m.Addr = p.Addr
	} else if book := cl.cfg.Book; book != nil && address.Usable(book.Route(m.HostID())) {
		m.Addr = book.Route(m.HostID())
	}
	p.Member = m
}

// noteAddresses keeps what a replica says of where the members are. A move changes no version.
func (cl *cluster) noteAddresses(members wire.Members) {
	for _, m := range members.List {
		if p := cl.find(m.ID); p != nil && address.Usable(m.Addr) {
			p.told = m.Addr
		}
	}
}

// publishMembers shows other goroutines the members, at the addresses in use.
func (cl *cluster) publishMembers() {
	if cl.shardID != 0 {
		return
	}
	list := make([]wire.Member, len(cl.peers))
	for i, p := range cl.peers {
		list[i] = p.Member
	}
	cl.view.Lock()
	defer cl.view.Unlock()
	cl.view.members = wire.Members{Version: cl.version, Highest: cl.highest, List: list}
}

// unresolved says which members' names do not resolve.
func (cl *cluster) unresolved() (causes []string) {
	for _, p := range cl.peers {
		if cl.cfg.Book != nil && cl.silent(p) {
			if err := cl.cfg.Book.Unresolved(p.HostID()); err != nil {
				causes = append(causes, err.Error())
			}
		}
	}
	return causes
}

func (p *peer) cookieFor(log int) uint64 {
	if p.split && p.given[log] != 0 {
		return p.given[log]
	}
	return p.cookie
}

// takeCookie reports whether a log's cookie is other than the one that it was being sent.
func (p *peer) takeCookie(log int, cookie uint64) (changed bool) {
	changed = !p.hasCookie || p.cookieFor(log) != cookie
	p.split = p.split || changed && p.hasCookie && p.given[log] == cookie
	p.cookie, p.given[log], p.hasCookie = cookie, cookie, true
	return changed
}
