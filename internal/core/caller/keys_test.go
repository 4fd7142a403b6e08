package caller

import (
	"testing"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

func TestDelayedNoticesDoNotTurnEncryptionOff(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	w.runFor(2 * refreshEvery)
	var delayed []dataplane.Packet
	for _, m := range w.members.List {
		notice := wire.Notice{Client: c.sealer.Sender(), Nonce: uint64(c.now), Cookie: uint64(m.ID), Leader: w.leader}
		datagram := notice.Append(wire.Begin(nil))
		w.sealer.Seal(wire.Header{Kind: wire.KindNotice, From: m.ID}, datagram, nil)
		delayed = append(delayed, dataplane.Packet{Span: nvm.Span{Data: datagram}})
	}
	w.encrypt = true
	w.runUntil(2*refreshEvery, c.Encrypts)
	w.runFor(10 * hop)

	w.ports[0].inbox = delayed
	if w.runFor(hop); !c.encrypting || !c.Encrypts() {
		t.Error("notices from before the switch have the client send in the clear")
	}
	w.encrypt = false
	w.runUntil(2*refreshEvery, func() bool { return !c.encrypting && !c.Encrypts() })
}
