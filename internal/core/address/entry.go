package address

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Entry says where one host is.
//
//	id u16 | generation u64 | address | control    each as text, with a varint length
type Entry struct {
	ID uint16 `json:"id"`
	// Generation is 0 for the address with which the member was made, and rises with each move.
	Generation uint64 `json:"generation"`
	// Data is log 0's port, and Control the control port.
	Data    Endpoint `json:"address"`
	Control Endpoint `json:"control"`
}

// Of returns the entry of a member's host.
func Of(m wire.Member) Entry {
	endpoint := func(name string, addr netip.AddrPort) Endpoint {
		if name != "" {
			return Endpoint{Name: name, Port: addr.Port()}
		}
		return Endpoint{IP: addr.Addr(), Port: addr.Port()}
	}
	return Entry{ID: m.HostID(), Generation: m.Generation, Data: endpoint(m.Name, m.Addr), Control: endpoint(m.ControlName, m.Control)}
}

// Place returns m at the entry's addresses. A name that has not resolved gives 0.0.0.0. names may be nil.
func (e Entry) Place(m wire.Member, names Resolver) wire.Member {
	resolve := func(p Endpoint) netip.AddrPort {
		return netip.AddrPortFrom(cmp.Or(p.Resolve(names).Addr(), netip.IPv4Unspecified()), p.Port)
	}
	m.Addr, m.Control = resolve(e.Data), resolve(e.Control)
	m.Name, m.ControlName, m.Generation = e.Data.Name, e.Control.Name, e.Generation
	return m
}

// Logged returns m as Raft's membership holds it: with its ports, and only its IPv4 addresses.
func Logged(m wire.Member) wire.Member {
	e := Of(m)
	logged := func(p Endpoint) netip.AddrPort {
		if !p.IP.Is4() {
			p.IP = netip.IPv4Unspecified()
		}
		return netip.AddrPortFrom(p.IP, p.Port)
	}
	m.Addr, m.Control = logged(e.Data), logged(e.Control)
	m.Name, m.ControlName, m.Generation = "", "", 0
	return m
}

// Valid reports whether the entry says where a member is. One from Raft's membership does not, if
// the member has a name or an IPv6 address.
func (e Entry) Valid() bool {
	valid := func(p Endpoint) bool { return p.Port != 0 && (p.Name != "" || Reachable(p.IP)) }
	return e.ID != 0 && valid(e.Data) && valid(e.Control)
}

// IPv4 reports whether Raft's membership, and so the first release, can hold the entry's addresses.
func (e Entry) IPv4() bool { return e.Data.IP.Is4() && e.Control.IP.Is4() }

// SamePlace reports whether two entries have the same addresses.
func (e Entry) SamePlace(other Entry) bool { return e.Data == other.Data && e.Control == other.Control }

// Supersedes orders the entries of one member. Two moves with one generation are ordered by their
// text, so that all books settle on the same. Entries of generation 0 are not ordered: each host
// keeps what its own file says, which may be a mapped port.
func (e Entry) Supersedes(old Entry) bool {
	if e.Generation != old.Generation {
		return e.Generation > old.Generation
	}
	return e.Generation != 0 && e != old && e.String() > old.String()
}

// String spells the addresses as the command line takes them.
func (e Entry) String() string {
	if e.Control == e.Data {
		return e.Data.String()
	}
	return e.Data.String() + ",control=" + e.Control.String()
}

// Append encodes e.
func (e Entry) Append(dst []byte) []byte {
	dst = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint16(dst, e.ID), e.Generation)
	return wire.AppendBytes(wire.AppendBytes(dst, []byte(e.Data.String())), []byte(e.Control.String()))
}

// Decode reads an Entry.
func Decode(d *wire.Decoder) Entry {
	e := Entry{ID: d.U16(), Generation: d.U64()}
	if e.Data.UnmarshalText(d.Bytes()) != nil || e.Control.UnmarshalText(d.Bytes()) != nil || !e.Valid() {
		d.Fail()
	}
	return e
}

// OfAll returns the entries of some members.
func OfAll(members []wire.Member) []Entry {
	entries := make([]Entry, len(members))
	for i, m := range members {
		entries[i] = Of(m)
	}
	return entries
}

// AllLogged is Logged for a whole membership.
func AllLogged(members wire.Members) wire.Members {
	members.List = slices.Clone(members.List)
	for i, m := range members.List {
		members.List[i] = Logged(m)
	}
	return members
}
