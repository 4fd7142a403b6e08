package wire

// An entry is a run of items, and no item is split between buffers:
//
//	size u16 (of the whole item) | kind u8 | fields
//
// A new leader's first entry is empty. Every other starts with a Preamble, and
// then has a Stamp if it is part of a gang, and then requests, or one
// membership, level, setting or sweep.

// ItemKind says what an item holds.
type ItemKind uint8

// The kinds of item.
const (
	ItemRequest ItemKind = 1 + iota
	ItemPreamble
	ItemStamp
	ItemMembers
	ItemLevel
	ItemSetting
	ItemSweep
)

const itemHeader = 3

// CutItem splits the first item from p and returns its fields.
func CutItem(p []byte) (kind ItemKind, fields, rest []byte, err error) {
	if len(p) < itemHeader {
		return 0, nil, nil, ErrMalformed
	}
	size := int(le.Uint16(p))
	if size < itemHeader || size > len(p) {
		return 0, nil, nil, ErrMalformed
	}
	return ItemKind(p[2]), p[itemHeader:size:size], p[size:], nil
}

func beginItem(dst []byte, kind ItemKind) []byte { return append(dst, 0, 0, byte(kind)) }

func endItem(item []byte, start int) []byte {
	le.PutUint16(item[start:], uint16(len(item)-start))
	return item
}

// Request is a client's datagram of writes, logged exactly as it arrived.
//
//	more bit 0, routed bit 4, marks bits 5-7 | mask u32 | session u64 | birth u64 | seq u64 | seq-acked u32 | Route? | body
type Request struct {
	// More says that Body is one piece of a larger request, which continues at the session's next Seq.
	More bool
	// Marks are the leader's one change to the datagram.
	Marks Marks
	// Mask is the logs that the ops touch, if there are several. Only a last piece has it.
	Mask Mask
	// Session is random. Birth is an index that the log had reached before the session began. It
	// lets the state machine tell a new session from one that it has evicted, whose requests must
	// not run a second time.
	Session, Birth uint64
	// Seq counts from 1. The client has the answers up to Acked, which is below Seq.
	Seq, Acked uint64
	// Routed says that there is a Route, which belongs to Level2. Only a last piece has it.
	Routed bool
	Route
	Body []byte
}

const routedRequest = 0x10

// RequestSize is the size of a request item with no body.
const RequestSize = itemHeader + 33

// Append encodes r as an item.
func (r *Request) Append(dst []byte) []byte {
	p := append(beginItem(dst, ItemRequest), flag(r.More, 1)|byte(r.Marks)|flag(r.Routed, routedRequest))
	p = le.AppendUint32(p, uint32(r.Mask))
	p = le.AppendUint64(le.AppendUint64(le.AppendUint64(p, r.Session), r.Birth), r.Seq)
	if p = le.AppendUint32(p, uint32(r.Seq-r.Acked)); r.Routed {
		p = le.AppendUint64(le.AppendUint32(p, r.Generation), r.After)
	}
	return endItem(append(p, r.Body...), len(dst))
}

// ParseRequest decodes the fields of a request item.
func ParseRequest(fields []byte) (Request, error) {
	d := NewDecoder(fields)
	flags := d.U8()
	r := Request{More: flags&1 != 0, Marks: Marks(flags) & allMarks, Mask: Mask(d.U32()), Session: d.U64(), Birth: d.U64(), Seq: d.U64()}
	behind := uint64(d.U32())
	if r.Routed = flags&routedRequest != 0; r.Routed {
		r.Route = Route{Generation: d.U32(), After: d.U64()}
	}
	if flags&^(byte(allMarks)|routedRequest) > 1 || behind == 0 || behind > r.Seq {
		d.Fail()
	}
	r.Acked, r.Body = r.Seq-behind, d.Rest()
	return r, d.Err()
}

// Preamble is what the leader knew when it made an entry.
//
//	time u64 | commit Vector | hybrid time u64 | holds expiry u8    without the last fields that are 0
type Preamble struct {
	// Time is in Unix milliseconds. It is the only clock that execution may read, or replicas would diverge.
	Time int64
	// Commit is the leader's commit index in every log. It covers all that the entry's writers can
	// have read, which causal reads rely on.
	Commit Vector
	// Hybrid is the least hybrid time for the entry. Only a leader whose feed is on gives one: see package feed/stamp.
	Hybrid uint64
	// HoldsExpiry says that Time must not make any key expire, since a cache may be serving it.
	HoldsExpiry bool
}

// Append encodes p as an item.
func (p *Preamble) Append(dst []byte) []byte {
	item := p.Commit.Append(le.AppendUint64(beginItem(dst, ItemPreamble), uint64(p.Time)))
	if p.Hybrid != 0 || p.HoldsExpiry {
		item = le.AppendUint64(item, p.Hybrid)
	}
	if p.HoldsExpiry {
		item = append(item, 1)
	}
	return endItem(item, len(dst))
}

// ParsePreamble decodes the fields of a preamble item.
func ParsePreamble(fields []byte) (Preamble, error) {
	d := NewDecoder(fields)
	p := Preamble{Time: int64(d.U64()), Commit: d.Vector()}
	if d.Len() >= 8 {
		p.Hybrid = d.U64()
		p.HoldsExpiry = d.Len() > 0 && d.U8()&1 != 0
	}
	return p, d.Err()
}

// Stamp marks an entry as one part of a gang. All parts have equal stamps, and no two gangs do.
// Mask is the logs that take part, and Terms the term in which each gets its part. The requests
// are in the part on Mask.Home().
//
//	id u64 | mask u32 | terms Vector
type Stamp struct {
	ID    uint64
	Mask  Mask
	Terms Vector
}

// Append encodes s as an item.
func (s *Stamp) Append(dst []byte) []byte {
	p := le.AppendUint32(le.AppendUint64(beginItem(dst, ItemStamp), s.ID), uint32(s.Mask))
	return endItem(s.Terms.Append(p), len(dst))
}

// ParseStamp decodes the fields of a stamp item.
func ParseStamp(fields []byte) (Stamp, error) {
	d := NewDecoder(fields)
	s := Stamp{ID: d.U64(), Mask: Mask(d.U32()), Terms: d.Vector()}
	return s, d.Err()
}

// AppendItem encodes the membership as an item.
func (ms Members) AppendItem(dst []byte) []byte {
	return endItem(ms.Append(beginItem(dst, ItemMembers)), len(dst))
}

// ParseMembers decodes what Members.Append wrote, which is also the item's fields.
func ParseMembers(fields []byte) (Members, error) {
	d := NewDecoder(fields)
	ms := d.Members()
	return ms, d.Err()
}
