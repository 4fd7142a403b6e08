package sim

import (
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	entryForwarded rarePath = "a follower forwards an entry"
	linkBypassed   rarePath = "a link of a chain is bypassed"
)

// switchFanOut has half of the runs turn chains on, and then off and on again while the faults last.
func (n *nemesis) switchFanOut() {
	if n.oneIn(2) {
		return
	}
	var next func(value, then string)
	next = func(value, then string) {
		if n.over {
			return
		}
		if !n.askFanOut(value) {
			n.after(n.timeout/2, func() { next(value, then) })
			return
		}
		longest := 2 * n.timeout
		if value == "chain" {
			longest = 30 * n.timeout
		}
		n.after(n.between(0, longest), func() { next(then, value) })
	}
	next("chain", "star")
}

// askFanOut reports whether a leader has taken the order, which may yet fail.
func (w *world) askFanOut(value string) bool { return w.askSetting("fan-out", value, func(error) {}) }

// askSetting is askFanOut for any setting. done may be told how it went.
func (w *world) askSetting(name, value string, done func(error)) bool {
	var e *engine.Engine
	if w.fleet != nil {
		if r := w.fleet.leaderOf(0); r != nil {
			e = r.engineOf(0)
		}
	} else if r := w.server(); r != nil {
		e = r.engine()
	}
	if e == nil {
		return false
	}
	w.note("%s is to be %s", name, value)
	err := e.Set(wire.Setting{Name: name, Value: value}, done)
	if !errors.Is(err, engine.ErrNotNow) {
		w.must(err)
	}
	return err == nil
}

// throttle makes one link, or all that a replica sends, carry only a few datagrams in a tick.
func (n *nemesis) throttle() {
	a, b := n.victim().id, n.victim().id
	n.note("a is %d, b is %d", a, b)
	n.impose("a sends slowly, to b or to all", rule{match: all(from(a), amongReplicas, pick(n.rand, everything, to(b))), perByte: n.timeout / time.Duration(pick(n.rand, 30_000, 300_000))})
}

// relayed names a datagram of an entry that a leader has sent down a chain.
type relayed struct {
	at            inLog
	term          uint64
	chunk, chunks uint8
	sum           uint32
}

// sentRelay requires that a follower pass on only what its leader has sent, and notes the rare paths.
func (a *auditor) sentRelay(d *datagram, m *wire.Bundled) {
	w := a.world
	leader := a.leaders[inLog{d.shard(), m.Log, m.Term}]
	hops := m.Hops()
	if m.Chunks == 0 {
		return
	}
	piece := relayed{inLog{d.shard(), m.Log, m.Index + 1}, m.Term, m.Chunk, m.Chunks, host.Checksum(m.Sum, m.Data)}
	if d.from.node == leader {
		a.relayed[piece] = true
		a.checkPayload(d, m)
		return
	}
	if w.reach(entryForwarded, true); !a.relayed[piece] {
		w.failf("replica %d forwards entry %d of log %d to %d and %v, which the leader of term %d never sent", d.from.node, m.Index+1, m.Log, d.to.node, hops.IDs(), m.Term)
	}
}

// watchChain notes a bypass in a log's status.
func (w *world) watchChain(log *engine.LogStatus) {
	w.reach(linkBypassed, log.Chain != nil && len(log.Chain.Bypassed) > 0)
}
