//go:build dpdk

package dpdk

import (
	"math"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/internal/doze"
	"github.com/eyewall-io/eyewall/dataplane/internal/ether"
)

const (
	// starvedNap is how long Wait sleeps while the arena is empty.
	starvedNap = time.Millisecond
	// A device that cannot wake us is polled after naps of an eighth of the time since the last frame.
	leastNap, mostNap = 10 * time.Microsecond, 2 * time.Millisecond
)

// port is one lane's Port.
type port struct {
	*stack
	lane    int
	poller  *doze.Poller
	own     *receiver // its pinned queues, or nil
	inbox   inbox
	waiting atomic.Bool
	dropped atomic.Uint64

	// Since the last Flush.
	tx      txBurst
	route   route
	clock   time.Duration // 0 until it is read
	memifs  uint64        // the devices sent to
	scratch []byte
}

func newPort(s *stack, lane int, poller *doze.Poller, inboxSize int) *port {
	return &port{
		stack: s, lane: lane, poller: poller, inbox: inbox{ring: make([]dataplane.Packet, inboxSize)},
		tx: newTxBurst(ether.HeaderSize + s.MTU), scratch: make([]byte, s.MTU),
	}
}

func (p *port) Receive(into []dataplane.Packet) int {
	n := p.inbox.take(into)
	if n == len(into) {
		return n
	}
	for _, r := range [...]*receiver{p.own, p.shared} {
		// If another lane is polling, it will hand over what is ours.
		if r != nil && r.mu.TryLock() {
			r.pump(p, len(into)-n)
			r.mu.Unlock()
		}
	}
	return n + p.inbox.take(into[n:])
}

// drain polls the shared queues, and reports whether it got to their end.
func (p *port) drain() bool {
	r := p.shared
	if r == nil {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.pump(p, math.MaxInt)
}

func (p *port) Wait(timeout time.Duration) {
	p.waiting.Store(true)
	defer p.waiting.Store(false)
	if timeout <= 0 || p.inbox.len() > 0 {
		return
	}
	if free, _ := p.Arena.Usage(); free == 0 && p.loan.credit() == 0 {
		p.poller.Nap(min(timeout, starvedNap))
		return
	}
	if p.own != nil || p.nics && p.lane == 0 {
		timeout = min(timeout, p.nap())
	}
	if p.lane != 0 {
		p.poller.Wait(timeout)
		return
	}

	recheck := false
	for _, b := range p.bells {
		if b != nil {
			sure, told := b.doze()
			if !sure {
				timeout = min(timeout, p.nap())
			}
			recheck = recheck || told || !sure
		}
	}
	if recheck && (!p.drain() || p.inbox.len() > 0) {
		return
	}
	ready := p.poller.Wait(timeout)
	if ready>>tagLinks&1 == 1 {
		var count [8]byte
		_, _ = unix.Read(linkEvents(), count[:]) // the next Wait looks at every link
	}
	for i, b := range p.bells {
		if ready>>i&1 == 1 {
			b.answer()
		}
	}
}

func (s *stack) nap() time.Duration {
	return min(max((s.now()-time.Duration(s.traffic.Load()))/8, leastNap), mostNap)
}

func (p *port) Wake() { p.poller.Wake() }

func (p *port) Dropped() uint64 {
	if p.lane == 0 {
		return p.dropped.Load() + p.stack.dropped.Load()
	}
	return p.dropped.Load()
}

func (p *port) Close() error {
	left, first := p.inbox.close()
	if !first {
		return nil
	}
	for _, packet := range left {
		p.Arena.Release(packet.Buffer)
	}
	p.Flush()
	if p.open.Add(-1) == 0 {
		p.close()
	}
	return p.poller.Close()
}
