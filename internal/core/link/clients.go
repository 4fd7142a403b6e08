package link

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A replica does not probe its clients, which are many and come and go. It echoes their probes at
// full size, and keeps the limit that each asks for while that keeps asking.

const (
	// maxNarrow bounds the routes with a limit that a port keeps for clients. Others wait for room.
	maxNarrow = 1 << 14
	// clientLease is how long a limit lasts. A client repeats it about once a second.
	clientLease = 10 * time.Second
)

func (p *Port) onClientProbe(from route, h wire.Header, probe *wire.Probe) {
	token := p.tokenFor(h.Sender, from.addr)
	// Without the token, a copied probe could have pieces sent to an address that cannot join them.
	if old, known := p.narrow[from]; probe.Token == token && (!known || !old.expires.IsZero()) {
		if probe.Limit == 0 {
			delete(p.narrow, from)
		} else if known || len(p.narrow) < maxNarrow {
			p.narrow[from] = narrowing{limit: probe.Limit, header: answerTo(h, wire.KindReplyPiece), expires: p.now.Add(clientLease)}
		}
	}
	p.host.mu.Lock()
	echo := wire.Probe{Nonce: probe.Nonce, Token: token, Size: probe.Size, Silences: p.host.silences(p.now)}
	p.host.mu.Unlock()
	p.sendProbe(from, answerTo(h, wire.KindReplyEcho), &echo, probe.Size)
}

// tokenFor is a secret function of a client and its address.
func (p *Port) tokenFor(client uint64, addr netip.AddrPort) uint64 {
	le, ip := binary.LittleEndian, addr.Addr().As16()
	input := le.AppendUint64(le.AppendUint64(make([]byte, 0, 64), p.secret), client)
	sum := sha256.Sum256(le.AppendUint16(append(input, ip[:]...), addr.Port()))
	return le.Uint64(sum[:])
}

func (p *Port) expireClients() {
	if p.cfg.Self == 0 || p.now.Before(p.expireAt) {
		return
	}
	p.expireAt = p.now.Add(time.Second)
	var clients int64
	for to, n := range p.narrow {
		switch {
		case n.expires.IsZero(): // a replica's
		case p.now.After(n.expires):
			delete(p.narrow, to)
		default:
			clients++
		}
	}
	p.narrowClients.Store(clients)
}
