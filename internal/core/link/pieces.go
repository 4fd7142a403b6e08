package link

import (
	"bytes"
	"math/bits"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// sendPieces splits a sealed datagram. If a piece is lost so is the datagram, and its sender repeats it as ever.
func (p *Port) sendPieces(to route, n *narrowing, head []byte, spans []nvm.Span) {
	p.whole = append(p.whole[:0], head...)
	for _, span := range spans {
		p.whole = append(p.whole, span.Data...)
	}
	p.split++
	piece := wire.Piece{ID: p.split, Total: len(p.whole), Count: divideUp(len(p.whole), n.limit-wire.HeaderSize-wire.PieceSize)}
	for piece.Index = range piece.Count {
		from, up := piece.Bounds()
		p.head = append(piece.Append(wire.Begin(p.head)), p.whole[from:up]...)
		p.post(to, n.header)
	}
}

// maxPartial is how many datagrams a joiner works on. A datagram's pieces leave together, so few
// are ever open but those that have lost one.
const maxPartial = 64

// joiner puts datagrams together. When it is full the oldest gives way, so it needs no timer.
type joiner struct{ open []partial } // oldest first

type partial struct {
	sender uint64
	id     uint32
	count  int
	have   uint32 // a bit for each piece
	data   []byte
}

// add takes a piece, and returns its datagram if that is now whole. The result is valid until the next call.
func (j *joiner) add(sender uint64, piece wire.Piece, data []byte) (whole []byte) {
	i := len(j.open) - 1
	for i >= 0 && (j.open[i].sender != sender || j.open[i].id != piece.ID) {
		i--
	}
	if i < 0 {
		if len(j.open) == maxPartial {
			j.remove(0)
		}
		i = len(j.open)
		j.open = slices.Grow(j.open, 1)[:i+1]
		spare := slices.Grow(j.open[i].data[:0], piece.Total)
		j.open[i] = partial{sender: sender, id: piece.ID, count: piece.Count, data: spare[:piece.Total]}
	}
	d := &j.open[i]
	if d.count != piece.Count || len(d.data) != piece.Total {
		return nil
	}
	from, _ := piece.Bounds()
	copy(d.data[from:], data)
	if d.have |= 1 << piece.Index; bits.OnesCount32(d.have) < d.count {
		return nil
	}
	whole = d.data
	j.remove(i)
	return whole
}

// remove closes a partial, and leaves its buffer just past the end for the next.
func (j *joiner) remove(i int) {
	spare, last := j.open[i].data, len(j.open)-1
	copy(j.open[i:], j.open[i+1:])
	j.open[last].data = spare
	j.open = j.open[:last]
}

// hold copies a joined datagram to where a received one would be.
func (p *Port) hold(whole []byte) (span nvm.Span, ok bool) {
	if p.cfg.Arena == nil {
		return nvm.Span{Data: bytes.Clone(whole)}, true
	}
	var b [1]nvm.Buffer
	if p.cfg.Arena.Alloc(b[:]) == 0 {
		return span, false
	}
	room := p.cfg.Arena.Bytes(b[0])
	return nvm.Span{Buffer: b[0], Data: room[:copy(room, whole)]}, true
}
