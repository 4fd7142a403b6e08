package engine

import (
	"net/netip"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// maxBundled is the largest entry that goes in a bundle.
const maxBundled = 512

// bundle is a round's small Raft messages for one lane of one replica, which share a datagram. A
// gang would otherwise cost one per log. It holds a reference to each span.
type bundle struct {
	to       uint16
	lane     int
	addr     netip.AddrPort // of the first message's log
	logs     wire.Mask
	messages []wire.Bundled
	spans    []nvm.Span
	size     int
}

// Bundle implements consensus.Host.
func (g *group) Bundle(to netip.AddrPort, id uint16, lanes int, m wire.Peer, spans []nvm.Span) bool {
	l, size := g.lane, 0
	for _, span := range spans {
		size += len(span.Data)
	}
	if size > maxBundled || len(l.groups) == 1 {
		return false
	}
	g.publishCommit()
	b := l.bundleFor(id, g.index%lanes)
	if b.size+wire.BundledSize+size >= wire.MaxDatagram(l.engine.cfg.MTU)-wire.HeaderSize {
		l.sendBundle(b)
	}
	if len(b.messages) == 0 {
		b.addr = g.route(id, to)
	}
	for _, span := range spans {
		l.engine.cfg.Hardware.arena.Retain(span.Buffer)
	}
	b.messages, b.spans = append(b.messages, wire.Bundled{Log: g.index, Peer: m, Size: size}), append(b.spans, spans...)
	b.logs, b.size = b.logs|1<<g.index, b.size+wire.BundledSize+size
	return true
}

// bundleFor returns the bundle for a replica's lane, reusing an empty one if it has none.
func (l *seat) bundleFor(to uint16, lane int) *bundle {
	i := slices.IndexFunc(l.bundles, func(b bundle) bool { return b.to == to && b.lane == lane })
	if i < 0 {
		i = slices.IndexFunc(l.bundles, func(b bundle) bool { return len(b.messages) == 0 })
	}
	if i < 0 {
		i, l.bundles = len(l.bundles), append(l.bundles, bundle{})
	}
	b := &l.bundles[i]
	b.to, b.lane = to, lane
	return b
}

func (l *seat) sendBundles() {
	for i := range l.bundles {
		l.sendBundle(&l.bundles[i])
	}
}

// sendBundlesOf sends the bundles that hold a log's messages to a replica, so that its next
// datagram does not overtake them.
func (l *seat) sendBundlesOf(log int, to uint16) {
	for i := range l.bundles {
		if b := &l.bundles[i]; b.to == to && b.logs.Has(log) {
			l.sendBundle(b)
		}
	}
}

func (l *seat) sendBundle(b *bundle) {
	if len(b.messages) == 0 {
		return
	}
	h := wire.Header{Kind: wire.KindRaft, Shard: l.engine.cfg.Shard, Log: b.messages[0].Log, From: l.engine.cfg.Self, To: b.to}
	if head := wire.Begin(l.bundleHead); len(b.messages) == 1 {
		l.bundleHead = b.messages[0].Append(head)
	} else {
		h.Kind, l.bundleHead = wire.KindBundle, wire.AppendBundle(head, b.messages)
	}
	head, spans := l.keys.ToReplica(h, l.bundleHead, b.spans)
	l.send(h.Log, b.addr, head, spans)
	l.release(b.spans)
	b.messages, b.spans, b.logs, b.size = b.messages[:0], b.spans[:0], 0, 0
}

func (l *seat) onBundle(from uint16, body nvm.Span) (err error) {
	if l.bundled, err = wire.ParseBundle(l.bundled[:0], body.Data); err != nil {
		return err
	}
	groups := l.engine.groups
	for i := range l.bundled {
		m := &l.bundled[i]
		// The sender may not have heard yet that this replica restarted with other lanes.
		if m.Log >= len(groups) || groups[m.Log].lane != l {
			return wire.ErrForeign
		}
		if err := groups[m.Log].log.ReceiveBundled(l.now, from, m, body.Buffer); err != nil {
			return err
		}
	}
	return nil
}
