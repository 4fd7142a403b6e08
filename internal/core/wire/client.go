package wire

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

// A client's datagram goes to the port of the log in its header, and has one
// of these bodies. The cookie comes from that replica's Notice.
//
//	KindHello  nonce u64, padded to HelloSize
//	KindWrite  cookie u64 | one Request item
//	KindRead   cookie u64 | Fragment of a Query
//	KindPull   cookie u64 | Pull | receipts

// HelloSize is the size of a hello's body. It is padded because a sender that
// has not shown a cookie never gets more bytes than it sent.
const HelloSize = 256

// AppendHello encodes a hello.
func AppendHello(dst []byte, nonce uint64) []byte {
	return append(le.AppendUint64(dst, nonce), make([]byte, HelloSize-8)...)
}

// AppendCookie starts the body of a write, read or pull.
func AppendCookie(dst []byte, cookie uint64) []byte { return le.AppendUint64(dst, cookie) }

// Notice answers a hello, a wrong cookie, or a request that only the leader can
// serve. The header names the replica and the log.
//
//	client u64 | nonce u64 | cookie u64 | leader u16 | commit u64 | Members | 0x80 | host u16... | 0x40 | ip 16...
//
// The hosts are there only if a member has one, and the IP addresses only if one is IPv6 and they fit
// in a hello's size. Both trail Members, where the first release's clients ignore them.
type Notice struct {
	// Client is the Sender of the datagram answered. Nonce is the hello's, or 0.
	Client, Nonce uint64
	Cookie        uint64
	// Leader is the sender itself if it is serving, and else a hint at another replica, or 0.
	Leader uint16
	// Commit is the log's commit index as the sender knows it.
	Commit uint64
	// Members is left out if the request had no valid cookie and was smaller than the notice.
	Members Members
}

const withIPv6 = 0x40

// Append encodes n.
func (n *Notice) Append(dst []byte) []byte {
	start := len(dst)
	dst = le.AppendUint64(le.AppendUint64(le.AppendUint64(dst, n.Client), n.Nonce), n.Cookie)
	dst = le.AppendUint64(le.AppendUint16(dst, n.Leader), n.Commit)
	if dst = n.Members.appendList(dst, 0); n.Members.hasHosts() {
		dst = n.Members.appendHosts(append(dst, withHosts))
	}
	list := n.Members.List
	if slices.ContainsFunc(list, func(m Member) bool { return m.Addr.Addr().Is6() }) && len(dst)-start+1+16*len(list) <= HelloSize {
		dst = append(dst, withIPv6)
		for _, m := range list {
			ip := m.Addr.Addr().As16()
			dst = append(dst, ip[:]...)
		}
	}
	return dst
}

// ParseNotice decodes a notice.
func ParseNotice(body []byte) (Notice, error) {
	d := NewDecoder(body)
	n := Notice{Client: d.U64(), Nonce: d.U64(), Cookie: d.U64(), Leader: d.U16(), Commit: d.U64(), Members: d.Members()}
	var next uint8
	if d.Len() > 0 {
		next = d.U8()
	}
	if next == withHosts {
		if d.hosts(n.Members.List); d.Len() > 0 {
			next = d.U8()
		}
	}
	if next == withIPv6 {
		for i, m := range n.Members.List {
			n.Members.List[i].Addr = netip.AddrPortFrom(netip.AddrFrom16([16]byte(d.fixed(16))).Unmap(), m.Addr.Port())
		}
	}
	return n, d.Err()
}

// Consistency is what a read promises.
type Consistency uint8

// The kinds of read.
const (
	Linearizable Consistency = iota // on the leader, after a quorum round
	Weak                            // on the leader, covering Token
	Causal                          // on any replica, covering Token
	AtSnapshot                      // on any replica that holds Snapshot
)

// Query is a list of reads from one state. It is sent to the port of Mask.Home().
//
//	routed bit 7, here bit 6, consistency | mask u32 | snapshot varint | wait varint | token Vector | time varint if routed | ops
type Query struct {
	Consistency Consistency
	// Here asks a replica that does not lead to serve a linearizable or weak read itself.
	Here bool
	// Mask is the logs whose keys the ops read.
	Mask     Mask
	Snapshot uint64
	// Wait is how many milliseconds a stream read may wait for a record.
	Wait  uint64
	Token Vector
	// Routed says that the client knows of shards. A weak or causal read must then cover the hybrid Time too.
	Routed bool
	Time   uint64
	Ops    []byte
}

const routedQuery, hereQuery = 0x80, 0x40

// Append encodes q.
func (q *Query) Append(dst []byte) []byte {
	dst = le.AppendUint32(append(dst, byte(q.Consistency)|flag(q.Routed, routedQuery)|flag(q.Here, hereQuery)), uint32(q.Mask))
	dst = binary.AppendUvarint(binary.AppendUvarint(dst, q.Snapshot), q.Wait)
	if dst = q.Token.Append(dst); q.Routed {
		dst = binary.AppendUvarint(dst, q.Time)
	}
	return append(dst, q.Ops...)
}

// ParseQuery decodes a query.
func ParseQuery(p []byte) (Query, error) {
	d := NewDecoder(p)
	first := d.U8()
	q := Query{
		Consistency: Consistency(first &^ (routedQuery | hereQuery)), Here: first&hereQuery != 0,
		Mask: Mask(d.U32()), Snapshot: d.Varint(), Wait: d.Varint(), Token: d.Vector(),
	}
	if q.Routed = first&routedQuery != 0; q.Routed {
		q.Time = d.Varint()
	}
	if q.Ops = d.Rest(); q.Consistency > AtSnapshot || q.Mask == 0 {
		d.Fail()
	}
	return q, d.Err()
}

// Fragment is one datagram of a query. Each attempt at a query has a new ID, or
// resends the same fragments under the old one.
//
//	id u64 | total u32 | index u8 | count u8 | data
type Fragment struct {
	ID           uint64
	Total        int
	Index, Count int
	Data         []byte
}

// MaxFragment is the size of every fragment's Data but the last's.
func MaxFragment(mtu int) int { return MaxDatagram(mtu) - HeaderSize - 8 - 14 }

// Append encodes f.
func (f *Fragment) Append(dst []byte) []byte {
	dst = le.AppendUint32(le.AppendUint64(dst, f.ID), uint32(f.Total))
	return append(append(dst, byte(f.Index), byte(f.Count)), f.Data...)
}

// ParseFragment decodes a fragment.
func ParseFragment(p []byte) (Fragment, error) {
	d := NewDecoder(p)
	f := Fragment{ID: d.U64(), Total: int(d.U32()), Index: int(d.U8()), Count: int(d.U8()), Data: d.Rest()}
	if f.Total > MaxQuery || len(f.Data) > f.Total || f.Index >= f.Count {
		d.Fail()
	}
	return f, d.Err()
}

// Pull asks for up to PullWindow more fragments of an answer, from Offset on.
//
//	id u64 | seq u64 | handle u64 | offset u32
type Pull struct {
	ID, Seq, Handle uint64
	Offset          int
}

// Append encodes p.
func (p *Pull) Append(dst []byte) []byte {
	return le.AppendUint32(le.AppendUint64(le.AppendUint64(le.AppendUint64(dst, p.ID), p.Seq), p.Handle), uint32(p.Offset))
}

// ParsePull decodes a pull.
func ParsePull(body []byte) (Pull, error) {
	d := NewDecoder(body)
	p := Pull{ID: d.U64(), Seq: d.U64(), Handle: d.U64(), Offset: int(d.U32())}
	return p, d.Err()
}

// A receipt is the handle of an answer to a query, which the client has whole and
// the replica need no longer keep. Receipts follow a pull, and may be left out.
//
//	count u8 | handle u64...
const (
	MaxReceipts = 16
	pullSize    = 3*8 + 4
)

// AppendReceipts encodes at most MaxReceipts handles.
func AppendReceipts(dst []byte, handles []uint64) []byte {
	dst = append(dst, byte(len(handles)))
	for _, handle := range handles {
		dst = le.AppendUint64(dst, handle)
	}
	return dst
}

// ParseReceipts appends to dst the handles, if any, that follow the pull in body.
func ParseReceipts(dst []uint64, body []byte) []uint64 {
	d := NewDecoder(body)
	d.Take(pullSize)
	for n := min(d.U8(), MaxReceipts); n > 0 && d.Len() >= 8; n-- {
		dst = append(dst, d.U64())
	}
	return dst
}
