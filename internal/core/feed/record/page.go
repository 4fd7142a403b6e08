package record

import (
	"bytes"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Request is the Value of an OpFeed.
//
//	Position | seen varint | raw u8 | wire.Range
type Request struct {
	From Position
	// Seen is the Last of the reader's last page. The query is parked only if there is nothing newer.
	Seen uint64
	// Raw asks for every row. Otherwise only those that touch Keys are sent.
	Raw  bool
	Keys wire.Range
}

// Append encodes r. It rounds Keys outwards, so that the query is small enough to be parked.
func (r *Request) Append(dst []byte) []byte {
	keys := r.Keys
	keys.From = keys.From[:min(len(keys.From), wire.MaxBoundary)]
	if len(keys.To) > wire.MaxBoundary {
		end := wire.MaxBoundary
		for end > 0 && keys.To[end-1] == 0xFF {
			end--
		}
		if keys.To = bytes.Clone(keys.To[:end]); end > 0 {
			keys.To[end-1]++
		}
	}
	return keys.Append(append(wire.AppendVarints(r.From.Append(dst), r.Seen), bit(r.Raw, 1)))
}

// ParseRequest decodes a Request.
func ParseRequest(p []byte) (Request, error) {
	d := wire.NewDecoder(p)
	r := Request{From: ReadPosition(&d), Seen: d.Varint(), Raw: d.U8() != 0, Keys: d.Range()}
	return r, d.Err()
}

// Head is where one state of a shard stands. It is the result of an OpFeedHead. All times are hybrid.
//
//	shard u16 | generation u32 | retired bit 0, on bit 1 | wire.Range | the times and Keep, as varints
type Head struct {
	Shard      uint16
	Generation uint32
	Retired    bool
	Range      wire.Range
	// On says that the feed is.
	On bool
	// Floor is the time from which the shard has all that it wrote.
	Floor uint64
	// Every log has come to Reached, and some log to Latest.
	Reached, Latest uint64
	// Prepared is the time of the oldest prepare that may write, or 0.
	Prepared uint64
	// Last is the time of the latest record or handoff, and Reshaped that of the latest handoff.
	Last, Reshaped uint64
	// Keep is how long changes are kept, or 0 if the shard has yet to say.
	Keep time.Duration
}

// Resolved returns the time up to which the shard will write nothing more. A transaction commits later
// than all its prepares.
func (h *Head) Resolved() uint64 {
	if h.Prepared != 0 {
		return min(h.Reached, h.Prepared)
	}
	return h.Reached
}

// Holds reports whether the shard still keeps a record, or word of a handoff, that a reader may ask for.
func (h *Head) Holds() bool { return h.On && h.Last >= h.Floor }

// Append encodes h.
func (h *Head) Append(dst []byte) []byte {
	dst = le.AppendUint32(le.AppendUint16(dst, h.Shard), h.Generation)
	dst = h.Range.Append(append(dst, bit(h.Retired, 1)|bit(h.On, 2)))
	return wire.AppendVarints(dst, h.Floor, h.Reached, h.Latest, h.Prepared, h.Last, h.Reshaped, uint64(h.Keep))
}

func readHead(d *wire.Decoder) Head {
	shard, generation, flags := d.U16(), d.U32(), d.U8()
	return Head{
		Shard: shard, Generation: generation, Retired: flags&1 != 0, On: flags&2 != 0, Range: d.Range(),
		Floor: d.Varint(), Reached: d.Varint(), Latest: d.Varint(), Prepared: d.Varint(), Last: d.Varint(), Reshaped: d.Varint(),
		Keep: time.Duration(d.Varint()),
	}
}

// ParseHead decodes a Head.
func ParseHead(p []byte) (Head, error) {
	d := wire.NewDecoder(p)
	h := readHead(&d)
	return h, d.Err()
}

// Neighbour sums up a shard's handoffs with another, either way. Readers find every shard that had
// a range by following these.
//
//	shard u16 | generation u32 | time varint | wire.Range
type Neighbour struct {
	Shard uint16
	// Generation is the least that the other has once it has done its part in them all.
	Generation uint32
	// Time is when the latest was yielded, and Range covers them all.
	Time  uint64
	Range wire.Range
}

// Append encodes n.
func (n *Neighbour) Append(dst []byte) []byte {
	return n.Range.Append(wire.AppendVarints(le.AppendUint32(le.AppendUint16(dst, n.Shard), n.Generation), n.Time))
}

// ReadNeighbour reads a Neighbour, which shares no memory with the input.
func ReadNeighbour(d *wire.Decoder) Neighbour {
	return Neighbour{Shard: d.U16(), Generation: d.U32(), Time: d.Varint(), Range: d.Range()}
}

// Piece is consecutive rows of one record.
//
//	Position | rows with a varint length
type Piece struct {
	// At is the position of the first.
	At   Position
	Rows []byte
}

// Append encodes p.
func (p *Piece) Append(dst []byte) []byte { return wire.AppendBytes(p.At.Append(dst), p.Rows) }

// Page is the result of an OpFeed. It has only its Head if the feed is off, or starts later than was asked.
//
//	Head | next Position | count varint | Neighbour... | Piece...
type Page struct {
	Head
	// The page has all the shard's rows from the request's position up to Next. Its first piece may start earlier.
	Next Position
	// Neighbours has those with a handoff at or after the request's time.
	Neighbours []Neighbour
	Pieces     []Piece
}

// Append encodes p.
func (p *Page) Append(dst []byte) []byte {
	dst = wire.AppendVarints(p.Next.Append(p.Head.Append(dst)), uint64(len(p.Neighbours)))
	for i := range p.Neighbours {
		dst = p.Neighbours[i].Append(dst)
	}
	for i := range p.Pieces {
		dst = p.Pieces[i].Append(dst)
	}
	return dst
}

// ParsePage decodes a Page.
func ParsePage(data []byte) (Page, error) {
	d := wire.NewDecoder(data)
	p := Page{Head: readHead(&d), Next: ReadPosition(&d)}
	for n := d.Varint(); n > 0 && d.Err() == nil; n-- {
		p.Neighbours = append(p.Neighbours, ReadNeighbour(&d))
	}
	for d.Len() > 0 {
		p.Pieces = append(p.Pieces, Piece{At: ReadPosition(&d), Rows: d.Bytes()})
	}
	return p, d.Err()
}
