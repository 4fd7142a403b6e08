package link

import (
	"net/netip"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// silentRounds is how many rounds pass unheard before a peer counts as silent. Rounds are counted,
	// and not time, so that a host that was itself paused blames nobody.
	silentRounds = 3
	// searchPace spaces the rounds of a search, so that one burst of loss does not hit them all.
	searchPace = 10 * time.Millisecond
	// upkeep is how many intervals pass between the rounds of a narrow path that is no longer watched.
	upkeep = 4
)

// path is a Path with its probing.
type path struct {
	Path
	sizer sizer
	token uint64
	// due is when the next round starts, and watchedUntil when a path that is not narrow is forgotten.
	due, watchedUntil time.Time
	// echoed says that this round's last probe was. unechoed counts the rounds since one was,
	// untold those since a probe or an echo came, and unheard those since anything did.
	echoed                    bool
	unechoed, untold, unheard int
}

// Watch has the paths to a replica probed until a time, on the logs of this port. addr is log 0's.
// While that is not Usable the replica gets no probe and no echo, and so can tell.
func (p *Port) Watch(peer uint16, addr netip.AddrPort, now, until time.Time) {
	p.host.mu.Lock()
	defer p.host.mu.Unlock()
	for log := p.lane; log < p.cfg.Logs; log += len(p.host.ports) {
		to := netip.AddrPortFrom(addr.Addr(), addr.Port()+uint16(log))
		way := p.find(peer, log)
		if way == nil {
			way = &path{Path: Path{Peer: peer, Log: log, HeardAt: now}}
			p.paths = append(p.paths, way)
		}
		if way.Addr != to {
			p.forgetSize(way)
			way.Addr, way.due, p.due = to, now, now
		}
		way.watchedUntil = until
	}
}

// Heard notes an authenticated datagram from a replica. Calling it for pulses is enough to hear
// the first release, which sends no probes.
func (p *Port) Heard(peer uint16, log int) {
	p.host.mu.Lock()
	defer p.host.mu.Unlock()
	if way := p.find(peer, log); way != nil {
		way.hear(p.now)
	}
}

func (way *path) hear(now time.Time) {
	way.HeardAt, way.Heard, way.Silent, way.unheard = now, true, false, 0
}

func (way *path) hearProbe(now time.Time, probe *wire.Probe) {
	way.hear(now)
	way.Silences, way.ToldAt, way.untold = probe.Silences, now, 0
}

func (p *Port) find(peer uint16, log int) *path {
	for _, way := range p.paths {
		if way.Peer == peer && way.Log == log {
			return way
		}
	}
	return nil
}

// Advance sets the time, and queues the probes that are due, for the next Flush. It returns when
// more are, or zero if no path is watched. Calling it later only slows the probing.
func (p *Port) Advance(now time.Time) (next time.Time) {
	p.now = now
	p.expireClients()
	if len(p.paths) == 0 {
		return time.Time{}
	}
	if now.Before(p.due) {
		return p.due
	}
	p.host.mu.Lock()
	p.paths = slices.DeleteFunc(p.paths, func(way *path) bool {
		return now.After(way.watchedUntil) && !way.Narrow && way.sizer.left == 0
	})
	var starting []*path
	for _, way := range p.paths {
		if !now.Before(way.due) {
			p.endRound(way)
			starting = append(starting, way)
		}
		if next.IsZero() || way.due.Before(next) {
			next = way.due
		}
	}
	silences := p.host.silences(now)
	p.host.mu.Unlock()
	for _, way := range starting {
		p.probe(way, silences)
	}
	p.due = next
	return next
}

// endRound weighs what a path's round has brought, and sets when the next one ends.
func (p *Port) endRound(way *path) {
	if way.echoed {
		way.sizer.endRound()
		p.adoptSize(way)
	} else if way.unechoed++; way.unechoed > silentRounds {
		p.forgetSize(way) // it may come back as a release that cannot join pieces
	}
	if way.unheard++; way.unheard > silentRounds {
		way.Silent = true
	}
	if way.untold++; way.untold > silentRounds {
		way.Silences = nil
	}
	interval := p.cfg.Interval
	if p.now.After(way.watchedUntil) {
		interval *= upkeep
	}
	way.echoed, way.due = false, p.now.Add(interval)
}

// adoptSize makes sending follow the sizer, unless that is still searching.
func (p *Port) adoptSize(way *path) {
	s := &way.sizer
	if s.left > 0 {
		return
	}
	if s.size < s.full && !way.Narrow {
		way.NarrowAt = p.now
	}
	if way.Size, way.Narrow = s.size, s.size < s.full; way.Narrow {
		p.narrow[p.routeOf(way)] = narrowing{limit: s.size, header: p.headerTo(way, wire.KindClientPiece, wire.KindPeerPiece)}
	} else {
		delete(p.narrow, p.routeOf(way))
	}
}

func (p *Port) forgetSize(way *path) {
	delete(p.narrow, p.routeOf(way))
	way.sizer, way.Size, way.Narrow = newSizer(p.full), 0, false
}

func (p *Port) routeOf(way *path) route {
	if p.cfg.Self == 0 {
		return route{0, way.Addr} // a client has one queue
	}
	return route{way.Log, way.Addr}
}

func (p *Port) headerTo(way *path, fromClient, fromReplica wire.Kind) wire.Header {
	h := wire.Header{Kind: fromReplica, Log: way.Log, From: p.cfg.Self, To: way.Peer}
	if p.cfg.Self == 0 {
		h.Kind = fromClient
	}
	return h
}

func (p *Port) probe(way *path, silences []wire.Silence) {
	probe := wire.Probe{Nonce: p.nonce, Token: way.token, Silences: silences}
	if way.Narrow {
		probe.Limit = way.Size
	}
	for _, probe.Size = range way.sizer.beginRound() {
		p.sendProbe(p.routeOf(way), p.headerTo(way, wire.KindClientProbe, wire.KindPeerProbe), &probe, probe.Size)
	}
}

// sendProbe sends a probe or an echo, padded to at least size.
func (p *Port) sendProbe(to route, h wire.Header, probe *wire.Probe, size int) {
	p.head = probe.Append(wire.Begin(p.head))
	p.head = append(p.head, make([]byte, max(size-len(p.head), 0))...)
	p.post(to, h)
}

// onPeerProbe answers briefly, since each replica tests its own direction. The echo goes where Raft's
// messages do. One to the probe's source would be heard even if this host had a wrong address for the peer.
func (p *Port) onPeerProbe(from route, h wire.Header, probe *wire.Probe) {
	p.host.mu.Lock()
	if way := p.find(h.From, h.Log); way != nil {
		way.hearProbe(p.now, probe)
		from = p.routeOf(way)
	}
	silences := p.host.silences(p.now)
	p.host.mu.Unlock()
	p.sendProbe(from, answerTo(h, wire.KindPeerEcho), &wire.Probe{Nonce: probe.Nonce, Size: probe.Size, Silences: silences}, 0)
}

// answerTo returns the header for a datagram to the sender of h.
func answerTo(h wire.Header, kind wire.Kind) wire.Header {
	h.Kind, h.From, h.To = kind, h.To, h.From
	return h
}

func (p *Port) onEcho(h wire.Header, echo *wire.Probe) {
	p.host.mu.Lock()
	defer p.host.mu.Unlock()
	way := p.find(h.From, h.Log)
	if way == nil || echo.Nonce != p.nonce {
		return
	}
	way.hearProbe(p.now, echo)
	way.sizer.onEcho(echo.Size)
	if echo.Size != wire.MinProbe {
		return
	}
	way.echoed, way.unechoed = true, 0
	// A new token means that the replica has restarted, and has forgotten this client's limit.
	forgotten := way.Narrow && echo.Token != way.token
	way.token = echo.Token
	if way.sizer.confirmed() && !forgotten {
		p.adoptSize(way)
	} else if soon := p.now.Add(searchPace); soon.Before(way.due) {
		if way.due = soon; soon.Before(p.due) {
			p.due = soon
		}
	}
}
