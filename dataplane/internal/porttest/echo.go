package porttest

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// The echo's MTU is above the subject's, so that it can send too much.
const (
	subjectMTU = 1400
	echoMTU    = 1500
	largest    = subjectMTU - 28
	buffers    = 12288
)

// askOversize has the echo send one byte more than the subject can take, before the usual answer.
const askOversize = "send too much"

// EchoConfig is the configuration of the peer that Run needs.
func EchoConfig(addr netip.AddrPort) dataplane.Config {
	return dataplane.Config{Arena: nvm.NewArena(buffers, echoMTU), Addr: addr, Queues: 2, Lanes: 1, MTU: echoMTU}
}

// Echo sends each datagram back from the buffer that it came in, until stop is set and the port woken.
func Echo(port dataplane.Port, arena *nvm.Arena, stop *atomic.Bool) {
	packets, spans := make([]dataplane.Packet, 32), make([]nvm.Span, 1)
	for !stop.Load() {
		for _, p := range packets[:port.Receive(packets)] {
			if string(p.Data) == askOversize {
				port.Send(p.Queue, p.From, make([]byte, largest+1), nil)
			}
			spans[0] = p.Span
			port.Send(p.Queue, p.From, nil, spans)
			arena.Release(p.Buffer)
		}
		port.Flush()
		port.Wait(time.Hour)
	}
}
