// Package transport turns the Raft library's messages into datagrams, and back.
//
// A Sender owns the scratch space for one header, and runs on the log's lane. It never copies
// a payload: each datagram is a fresh header, chained to spans of the entry's own buffers.
// Any datagram may be lost, repeated or delayed, and Raft copes with that.
package transport

import (
	"net/netip"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// Network is the sending half of consensus.Host.
type Network interface {
	Send(to netip.AddrPort, h wire.Header, head []byte, spans []nvm.Span)
	Bundle(to netip.AddrPort, id uint16, lanes int, m wire.Peer, spans []nvm.Span) bool
}

// Route is the way to one log on another replica.
type Route struct {
	ID   uint16
	Addr netip.AddrPort
	// Lanes is how many that replica has, which decides the logs that may share a bundle. 0 is unknown.
	Lanes int
}

// Sender sends one log's datagrams.
type Sender struct {
	network  Network
	log      int
	self     uint16
	maxChunk int
	head     []byte
	// forwarding spares Forward an allocation.
	forwarding [1]nvm.Span
}

// NewSender returns the Sender for a log of the replica self.
func NewSender(network Network, log int, self uint16, mtu int) Sender {
	return Sender{network: network, log: log, self: self, maxChunk: wire.MaxChunk(mtu)}
}

// Send sends a message that has no payload, in a datagram of its own.
func (s *Sender) Send(to *Route, kind wire.Kind, w wire.Peer) { s.datagram(to, kind, &w, nil) }

// SendRaft sends a Raft message and its entry, if it has one, to the log's own port.
func (s *Sender) SendRaft(to *Route, w wire.Peer, spans []nvm.Span) {
	s.chunks(to, wire.KindRaft, &w, spans)
}

// BundleRaft is SendRaft, but lets a small message share a datagram with those of other
// logs, so that a gang costs as few datagrams as one entry.
func (s *Sender) BundleRaft(to *Route, w wire.Peer, spans []nvm.Span) {
	if to.Lanes == 0 || !s.network.Bundle(to.Addr, to.ID, to.Lanes, w, spans) {
		s.chunks(to, wire.KindRaft, &w, spans)
	}
}

// Forward sends on one datagram of a message, as it is. One that came in a bundle may go on in one.
func (s *Sender) Forward(to *Route, w wire.Peer, chunk nvm.Span, bundled bool) {
	s.forwarding[0] = chunk
	spans := s.forwarding[:min(len(chunk.Data), 1)]
	if !bundled || to.Lanes == 0 || !s.network.Bundle(to.Addr, to.ID, to.Lanes, w, spans) {
		s.datagram(to, wire.KindRaft, &w, spans)
	}
}

// SendCopy sends an entry's payload to a replica that is mending it. The payload may be
// damaged here too, so it is divided without regard to its items.
func (s *Sender) SendCopy(to *Route, index, term uint64, joined []byte) {
	var spans []nvm.Span
	for chunk := range slices.Chunk(joined, s.maxChunk) {
		spans = append(spans, nvm.Span{Data: chunk})
	}
	s.chunks(to, wire.KindCopy, &wire.Peer{Index: index, Term: term, Chunks: 1}, spans)
}

// SendPulse sends a pulse, in a datagram of its own.
func (s *Sender) SendPulse(to *Route, pulse *wire.Pulse) {
	s.head = pulse.Append(wire.Begin(s.head))
	s.transmit(to, wire.KindPulse, nil)
}

// chunks sends spans in as few datagrams as hold them, and at least one.
func (s *Sender) chunks(to *Route, kind wire.Kind, w *wire.Peer, spans []nvm.Span) {
	w.Chunks = max(uint8(payload.Datagrams(spans, s.maxChunk)), w.Chunks)
	for ; w.Chunk < max(w.Chunks, 1); w.Chunk++ {
		n := payload.Fit(spans, s.maxChunk)
		s.datagram(to, kind, w, spans[:n])
		spans = spans[n:]
	}
}

func (s *Sender) datagram(to *Route, kind wire.Kind, w *wire.Peer, spans []nvm.Span) {
	s.head = w.Append(wire.Begin(s.head))
	s.transmit(to, kind, spans)
}

func (s *Sender) transmit(to *Route, kind wire.Kind, spans []nvm.Span) {
	s.network.Send(to.Addr, wire.Header{Kind: kind, Log: s.log, From: s.self, To: to.ID}, s.head, spans)
}
