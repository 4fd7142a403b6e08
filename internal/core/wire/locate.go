package wire

import "net/netip"

// Any host says where shards are, on any of its ports. Shard, From and To are 0 in both headers.
const (
	KindLocate    Kind = KindPull + 1
	KindLocations Kind = KindReply + 1
)

// Locate asks for the shard that owns Key and for those after it or, with ByID, for one shard.
// It needs no cookie, and so is padded to the size of the largest answer.
//
//	by id u8 | shard u16 | key with a varint length | zeros
type Locate struct {
	ByID  bool
	Shard uint16
	// Key need have only its first MaxBoundary bytes.
	Key []byte
}

// LocateSize is the size of a Locate's body. It holds any one Location, and fits the smallest MTU.
const LocateSize = 1100

// Append encodes q.
func (q *Locate) Append(dst []byte) []byte {
	end := len(dst) + LocateSize
	dst = AppendBytes(le.AppendUint16(append(dst, flag(q.ByID, 1)), q.Shard), q.Key[:min(len(q.Key), MaxBoundary)])
	return append(dst, make([]byte, end-len(dst))...)
}

// ParseLocate decodes a Locate.
func ParseLocate(body []byte) (Locate, error) {
	d := NewDecoder(body)
	q := Locate{ByID: d.U8() != 0, Shard: d.U16(), Key: d.Bytes()}
	return q, d.Err()
}

// Location says where a shard is, and what it served in some generation. It is only a hint.
//
//	shard u16 | generation u32 | retired u8 | Range | Members | each member's IP address in 16 bytes
type Location struct {
	Shard      uint16
	Generation uint32
	Retired    bool
	Range      Range
	Members    Members
}

// Append encodes l.
func (l *Location) Append(dst []byte) []byte {
	dst = append(le.AppendUint32(le.AppendUint16(dst, l.Shard), l.Generation), flag(l.Retired, 1))
	dst = l.Members.Append(l.Range.Append(dst))
	for _, m := range l.Members.List {
		ip := m.Addr.Addr().As16()
		dst = append(dst, ip[:]...)
	}
	return dst
}

// Locations answers a Locate.
//
//	client u64 | { Location with a varint length }...
type Locations struct {
	// Client is the Sender of the datagram answered.
	Client uint64
	List   []Location
}

// Append encodes ls.
func (ls *Locations) Append(dst []byte) []byte {
	dst = le.AppendUint64(dst, ls.Client)
	for i := range ls.List {
		dst = AppendBytes(dst, ls.List[i].Append(nil))
	}
	return dst
}

// ParseLocations decodes Locations, which share no memory with the input.
func ParseLocations(body []byte) (Locations, error) {
	d := NewDecoder(body)
	ls := Locations{Client: d.U64()}
	for d.Len() > 0 {
		one := NewDecoder(d.Bytes())
		l := Location{Shard: one.U16(), Generation: one.U32(), Retired: one.U8() != 0, Range: one.Range(), Members: one.Members()}
		for i, m := range l.Members.List {
			l.Members.List[i].Addr = netip.AddrPortFrom(netip.AddrFrom16([16]byte(one.fixed(16))).Unmap(), m.Addr.Port())
		}
		if one.Err() != nil || !l.Retired && l.Range.Empty() {
			return Locations{}, ErrMalformed
		}
		ls.List = append(ls.List, l)
	}
	return ls, d.Err()
}
