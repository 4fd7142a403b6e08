// Package selftest tries a stopped replica's NIC and NVM against an echo server on another host,
// before they are trusted with data. It runs on the caller's goroutine, and writes only to scratch
// NVM, never to the replica's rings.
package selftest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/doctor"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	// loadPerLane is enough probes to wrap a NIC's descriptor rings several times.
	loadPerLane = 2048
	// mostSpans plus the header is the longest chain of buffers that a NIC is ever given.
	mostSpans = 7
)

type test struct {
	prober
	hardware *replica.SelfTestHardware
	largest  int
	rings    []*nvm.Ring
	// appended is a copy of what each log's ring was given.
	appended [][]byte
}

// Run reports each step as it ends, since a driver may hang or crash in the next, and stops at
// the first failure. timeout bounds the wait for any one answer.
func Run(ctx context.Context, hardware *replica.SelfTestHardware, peer netip.AddrPort, timeout time.Duration, report func(doctor.Finding)) {
	t := &test{prober: prober{peer: peer, timeout: timeout}, hardware: hardware, largest: wire.MaxDatagram(hardware.Cluster.MTU)}
	defer func() { _ = t.closePorts() }() // only after a failure, which has been reported
	for _, step := range []struct {
		name   string
		run    func(context.Context) (string, error)
		advice string
	}{
		{"arena", t.makeArena, "see \"eyewall doctor --dir FOLDER\""},
		{"devices", t.openPorts, "see \"eyewall doctor --dir FOLDER --dataplane dpdk\", and docs/dpdk.md"},
		{"link", t.link, fmt.Sprintf("run \"eyewall doctor echo --listen %v\" on that host, and check the cable, the switch and its firewall", peer)},
		{"sizes", t.sizes, fmt.Sprintf("see that the peer and each switch between carry an MTU of %d", hardware.Cluster.MTU)},
		{"load", t.load, "do not serve from this device; kernel UDP is the way round"},
		{"rings", t.persist, "do not serve from this NVM; disk mode is the way round"},
	} {
		found, err := step.run(ctx)
		if err != nil {
			report(doctor.Finding{Check: step.name, Verdict: doctor.Fail, Found: err.Error(), Advice: step.advice})
			return
		}
		report(doctor.Finding{Check: step.name, Verdict: doctor.OK, Found: found})
	}
}

func (t *test) makeArena(context.Context) (string, error) {
	layout := nvm.Layout{Logs: t.hardware.Cluster.Logs, Buffers: t.hardware.Buffers, MTU: t.hardware.Cluster.MTU}
	where := "ordinary memory"
	if t.hardware.Persister == nil {
		t.arena = nvm.NewArena(layout.Buffers, layout.MTU)
	} else {
		mem, err := t.hardware.MapNVM(layout.Size())
		if err != nil {
			return "", err
		}
		for layout.Size() > len(mem) {
			layout.Buffers /= 2
		}
		if t.arena, t.rings, err = nvm.Format(mem, layout, wire.Random(), t.hardware.Persister); err != nil {
			return "", err
		}
		where = t.hardware.Where
	}
	return fmt.Sprintf("%s mode, with %d buffers in %s", t.hardware.Mode, layout.Buffers, where), nil
}

func (t *test) openPorts(context.Context) (_ string, err error) {
	hw := t.hardware
	t.ports, err = hw.Driver(dataplane.Config{Arena: t.arena, Addr: hw.Addr, Queues: hw.Cluster.Logs, Lanes: hw.Lanes, MTU: hw.Cluster.MTU})
	if err != nil {
		return "", err
	}
	if port, ok := t.ports[0].(interface{ Devices() []string }); ok {
		return strings.Join(port.Devices(), "; "), nil
	}
	return "kernel UDP", nil
}

func (t *test) closePorts() (err error) {
	for _, port := range t.ports {
		err = errors.Join(err, port.Close())
	}
	t.ports = nil
	return err
}

func (t *test) link(ctx context.Context) (string, error) {
	start := time.Now()
	err := t.exchange(ctx, []probe{{size: headSize, spans: 1}}, nil)
	return fmt.Sprintf("%v answered %v after %v", t.peer, t.hardware.Addr, time.Since(start).Round(time.Microsecond)), err
}

// sizes sends ever larger probes, so that a failure names about the smallest size that is lost.
func (t *test) sizes(ctx context.Context) (string, error) {
	const step = 61 // odd, so that payloads end at every alignment
	var probes []probe
	for size := headSize; size < t.largest+step; size += step {
		for queue := range t.hardware.Cluster.Logs {
			probes = append(probes, probe{queue: queue, size: min(size, t.largest), spans: 1})
		}
	}
	for burst := range slices.Chunk(probes, window) {
		if err := t.exchange(ctx, burst, nil); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("datagrams of %d to %d bytes came back whole on every log's port", headSize, t.largest), nil
}

// load sends bursts of every length, with the device idle between them, because a driver may stall at
// only one length.
func (t *test) load(ctx context.Context) (string, error) {
	t.sent, t.resent = 0, 0
	for round := 0; t.sent < loadPerLane*len(t.ports); round++ {
		one := probe{queue: round / window % len(t.ports), size: t.largest, spans: 1 + round%mostSpans}
		if err := t.exchange(ctx, slices.Repeat([]probe{one}, 1+round%window), nil); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("%d full datagrams, in chains of up to %d buffers, came back whole, with %d repeats", t.sent, 1+mostSpans, t.resent), nil
}

// persist makes an entry of a packet where it landed, as a follower does, and recovers it through a new mapping.
func (t *test) persist(ctx context.Context) (string, error) {
	var probes []probe
	for queue := range t.rings {
		probes = append(probes, probe{queue: queue, size: t.largest, spans: 1})
	}
	t.appended = make([][]byte, len(t.rings))
	for burst := range slices.Chunk(probes, window) {
		if err := t.exchange(ctx, burst, t.append); err != nil {
			return "", err
		}
	}
	if err := t.closePorts(); err != nil {
		return "", err
	}
	if free, total := t.arena.Usage(); total-free != len(t.rings) {
		return "", fmt.Errorf("the device kept %d buffers after it stopped", total-free-len(t.rings))
	}
	if t.rings == nil {
		return "none in disk mode", nil
	}
	mem, err := t.hardware.MapNVM(0)
	if err != nil {
		return "", err
	}
	found, err := nvm.Recover(mem)
	if err != nil {
		return "", err
	}
	for log, want := range t.appended {
		if entries := found.Logs[log].Entries; len(entries) != 1 || !bytes.Equal(entries[0].Payload, want) {
			return "", fmt.Errorf("log %d's ring does not hold the packet that it was given", log)
		}
	}
	return "each kept a packet where it landed; no power cut was tried", nil
}

func (t *test) append(p dataplane.Packet) {
	t.arena.Retain(p.Buffer)
	t.rings[p.Queue].Append(nvm.Slot{Index: 1, Term: 1}, []nvm.Span{p.Span})
	t.appended[p.Queue] = bytes.Clone(p.Data)
}
