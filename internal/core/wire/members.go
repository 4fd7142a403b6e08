package wire

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
)

// MaxMembers bounds voters and learners together.
const MaxMembers = 9

// Member is one replica of a cluster.
type Member struct {
	ID      uint16         `json:"id"`
	Addr    netip.AddrPort `json:"address"`
	Control netip.AddrPort `json:"control"`
	Learner bool           `json:"learner,omitempty"`
	Role    MemberRole     `json:"role,omitempty"`
	// Replaces names a replica to remove once this one votes.
	Replaces uint16 `json:"replaces,omitempty"`
	// Host is the id of the process that holds the replica, or 0 if that is ID. Only a cluster at
	// level 2 sets it. Read it with HostID.
	Host uint16 `json:"host,omitempty"`

	// The rest comes from an address book, and is never encoded. Where there is a host name, Addr or
	// Control has what it last resolved to, or 0.0.0.0.
	Name        string `json:"name,omitempty"`
	ControlName string `json:"control_name,omitempty"`
	Generation  uint64 `json:"generation,omitempty"`
}

// Address returns the member's HOST:PORT.
func (m Member) Address() string { return hostPort(m.Name, m.Addr) }

// ControlAddress returns the HOST:PORT of its control port.
func (m Member) ControlAddress() string { return hostPort(m.ControlName, m.Control) }

func hostPort(name string, addr netip.AddrPort) string {
	if name == "" {
		return addr.String()
	}
	return name + ":" + strconv.Itoa(int(addr.Port()))
}

// HostID returns the id of the member's host.
func (m Member) HostID() uint16 { return cmp.Or(m.Host, m.ID) }

// LogAddr returns the address of one of the member's logs in shard 0. For another shard, pass QueueOf.
func (m Member) LogAddr(log int) netip.AddrPort {
	return netip.AddrPortFrom(m.Addr.Addr(), m.Addr.Port()+uint16(log))
}

// Members is a cluster's membership. Version starts at 1, and each later
// version changes one member. A List is never modified in place.
// An address that is not IPv4 is encoded as 0.0.0.0.
//
//	version u32 | highest id u16 | count u8 |
//	{ id u16 | address 6 | control 6 | learner bit 0, role | replaces u16 }... | host u16...
//
// The hosts are there only if a member has one, which the top bit of count then says.
type Members struct {
	Version uint32 `json:"version"`
	// Highest is the highest id ever used. Ids are not used twice.
	Highest uint16   `json:"highest_id"`
	List    []Member `json:"members"`
}

// Find returns the member with an id.
func (ms Members) Find(id uint16) (Member, bool) {
	for _, m := range ms.List {
		if m.ID == id {
			return m, true
		}
	}
	return Member{}, false
}

// OnHost returns the member that a host holds.
func (ms Members) OnHost(host uint16) (Member, bool) {
	for _, m := range ms.List {
		if m.HostID() == host {
			return m, true
		}
	}
	return Member{}, false
}

// Votes reports whether id is a voter.
func (ms Members) Votes(id uint16) bool {
	m, ok := ms.Find(id)
	return ok && !m.Learner
}

// Voters returns the number of voters.
func (ms Members) Voters() int {
	n := 0
	for _, m := range ms.List {
		if !m.Learner {
			n++
		}
	}
	return n
}

// Without returns the next version, which lacks id.
func (ms Members) Without(id uint16) Members {
	list := slices.DeleteFunc(slices.Clone(ms.List), func(m Member) bool { return m.ID == id })
	return Members{Version: ms.Version + 1, Highest: ms.Highest, List: list}
}

// With returns the next version, in which m is added or changed.
func (ms Members) With(m Member) Members {
	next := ms.Without(m.ID)
	next.Highest = max(next.Highest, m.ID)
	next.List = append(next.List, m)
	slices.SortFunc(next.List, func(a, b Member) int { return int(a.ID) - int(b.ID) })
	return next
}

const withHosts = 0x80

func (ms Members) hasHosts() bool {
	return slices.ContainsFunc(ms.List, func(m Member) bool { return m.Host != 0 })
}

// Append encodes the membership.
func (ms Members) Append(dst []byte) []byte {
	return ms.appendHosts(ms.appendList(dst, flag(ms.hasHosts(), withHosts)))
}

func (ms Members) appendHosts(dst []byte) []byte {
	if ms.hasHosts() {
		for _, m := range ms.List {
			dst = le.AppendUint16(dst, m.Host)
		}
	}
	return dst
}

func (ms Members) appendList(dst []byte, flags uint8) []byte {
	dst = le.AppendUint16(le.AppendUint32(dst, ms.Version), ms.Highest)
	dst = append(dst, byte(len(ms.List))|flags)
	for _, m := range ms.List {
		dst = appendAddr(appendAddr(le.AppendUint16(dst, m.ID), m.Addr), m.Control)
		dst = le.AppendUint16(append(dst, m.roleByte()), m.Replaces)
	}
	return dst
}

// Members reads a membership.
func (d *Decoder) Members() Members {
	ms := Members{Version: d.U32(), Highest: d.U16()}
	count := d.U8()
	n := int(count &^ withHosts)
	if n > MaxMembers {
		d.Fail()
		return Members{}
	}
	for range n {
		m := Member{ID: d.U16(), Addr: d.addr(), Control: d.addr()}
		d.role(&m)
		m.Replaces = d.U16()
		ms.List = append(ms.List, m)
	}
	if count&withHosts != 0 {
		d.hosts(ms.List)
	}
	return ms
}

func (d *Decoder) hosts(of []Member) {
	for i := range of {
		of[i].Host = d.U16()
	}
}

func flag(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}
