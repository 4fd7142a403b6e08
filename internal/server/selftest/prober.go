package selftest

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	// window is the most probes that are unanswered at once.
	window      = 32
	resendAfter = 200 * time.Millisecond
)

var le = binary.LittleEndian

// probe is a datagram of size bytes on a log's queue, whose payload is sent in up to so many spans.
type probe struct{ queue, size, spans int }

// prober drives every lane's port from one goroutine.
type prober struct {
	arena   *nvm.Arena
	ports   []dataplane.Port
	peer    netip.AddrPort
	timeout time.Duration

	serial       uint32
	sent, resent int
	packets      [window]dataplane.Packet
}

// exchange sends probes until each has come back whole. It shows each answer to landed, unless that is nil.
func (p *prober) exchange(ctx context.Context, probes []probe, landed func(dataplane.Packet)) error {
	first := p.serial
	p.serial += uint32(len(probes))
	p.sent += len(probes)
	due := map[uint32]probe{}
	for i, one := range probes {
		due[first+uint32(i)] = one
	}
	for round := 0; len(due) > 0; round++ {
		if err := ctx.Err(); err != nil {
			return err
		}
		for serial := first; serial < p.serial; serial++ {
			one, waiting := due[serial]
			if !waiting {
				continue
			}
			if time.Duration(round)*resendAfter > p.timeout {
				return fmt.Errorf("no answer from %v in %v to a datagram of %d bytes on log %d's port", p.peer, p.timeout, one.size, one.queue)
			}
			if err := p.send(serial, one); err != nil {
				return err
			}
			p.resent += min(round, 1)
		}
		for _, port := range p.ports {
			port.Flush()
		}
		for end := time.Now().Add(resendAfter); len(due) > 0 && time.Now().Before(end); {
			p.ports[0].Wait(100 * time.Microsecond) // briefly, as only lane 0's datagrams would end it
			if err := p.receive(due, landed); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *prober) send(serial uint32, one probe) error {
	var buffer [1]nvm.Buffer
	if p.arena.Alloc(buffer[:]) == 0 {
		return errors.New("the arena is empty: the device does not give back what it has sent")
	}
	defer p.arena.Release(buffer[0])
	payload := p.arena.Bytes(buffer[0])[:one.size-headSize]
	_, _ = rand.Read(payload) // it never fails
	var spans []nvm.Span
	for part := range slices.Chunk(payload, len(payload)/one.spans+1) {
		spans = append(spans, nvm.Span{Buffer: buffer[0], Data: part})
	}
	head := le.AppendUint32(le.AppendUint32([]byte(askMagic), serial), host.Checksum(0, payload))
	p.ports[one.queue%len(p.ports)].Send(one.queue, p.peer, head, spans)
	return nil
}

// receive removes from due the probes that have come back.
func (p *prober) receive(due map[uint32]probe, landed func(dataplane.Packet)) (err error) {
	for _, port := range p.ports {
		for _, packet := range p.packets[:port.Receive(p.packets[:])] {
			if err == nil {
				err = take(due, packet, landed)
			}
			p.arena.Release(packet.Buffer)
		}
	}
	return err
}

func take(due map[uint32]probe, packet dataplane.Packet, landed func(dataplane.Packet)) error {
	data := packet.Data
	if len(data) < headSize || !bytes.HasPrefix(data, []byte(answerMagic)) {
		return nil // the cluster's other replicas may still be calling
	}
	serial := le.Uint32(data[serialAt:])
	one, waiting := due[serial]
	if !waiting {
		return nil // it was sent twice
	}
	if len(data) != one.size || packet.Queue != one.queue || host.Checksum(0, data[headSize:]) != le.Uint32(data[sumAt:]) {
		return fmt.Errorf("a datagram of %d bytes on log %d's port came back changed", one.size, one.queue)
	}
	delete(due, serial)
	if landed != nil {
		landed(packet)
	}
	return nil
}
