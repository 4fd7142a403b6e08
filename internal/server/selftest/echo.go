package selftest

import (
	"bytes"
	"context"
	"net"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A probe, which the echo sends back under the other magic, so that two echoes cannot loop:
//
//	0 magic, 8 bytes | serial u32 | CRC32C u32 of the payload
//	16 payload
const (
	askMagic    = "EYEWASK1"
	answerMagic = "EYEWANS1"
	serialAt    = 8
	sumAt       = 12
	headSize    = 16
)

// Echo answers a self-test's probes, and nothing else, until ctx ends. It closes
// conn, and returns how many it answered.
func Echo(ctx context.Context, conn *net.UDPConn) (answered int, err error) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })() // which ends the read
	_ = conn.SetReadBuffer(window * 4 * wire.MaxMTU)            // with less, probes are only sent again
	probe := make([]byte, wire.MaxMTU)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(probe)
		switch {
		case ctx.Err() != nil:
			return answered, nil
		case err != nil:
			return answered, err
		case bytes.HasPrefix(probe[:n], []byte(askMagic)):
			copy(probe, answerMagic)
			if _, err := conn.WriteToUDPAddrPort(probe[:n], from); err == nil {
				answered++
			}
		}
	}
}
