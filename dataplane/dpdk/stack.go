//go:build dpdk

package dpdk

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/internal/doze"
	"github.com/eyewall-io/eyewall/dataplane/internal/ether"
	"github.com/eyewall-io/eyewall/nvm"
)

// stack is what the lanes' ports share.
type stack struct {
	dataplane.Config
	ip      ether.IP
	gateway netip.Prefix
	born    time.Time
	pinner  runtime.Pinner

	devices []device
	bells   []*bell // by device; nil but for memif
	nics    bool    // some device can be neither waited on nor rung
	loan    *loan
	shared  *receiver // the queues that any lane may poll; nil if there are none
	ports   []*port
	open    atomic.Int32

	stopTending func() // nil without NICs

	neighbours *ether.Neighbours
	control    struct { // sends what is not a lane's own: ARP, held packets and doze frames
		sync.Mutex
		tx txBurst
	}

	dropped atomic.Uint64 // those that belong to no lane; lane 0 reports them
	traffic atomic.Int64  // when a frame last came or went
}

var started atomic.Bool

func open(c dataplane.Config, o options) ([]dataplane.Port, error) {
	if started.Swap(true) {
		return nil, errors.New("DPDK can be started only once in a process")
	}
	s := &stack{Config: c, ip: c.Addr.Addr().As4(), gateway: o.gateway, born: time.Now()}
	s.neighbours = ether.NewNeighbours(s.sendHeld, func() { s.dropped.Add(1) })
	mem, _ := c.Arena.Memory()
	s.pinner.Pin(&mem[0])
	if err := s.start(o); err != nil {
		for _, p := range s.ports {
			_ = p.poller.Close()
		}
		s.close()
		return nil, err
	}
	ports := make([]dataplane.Port, len(s.ports))
	for i, p := range s.ports {
		ports[i] = p
	}
	s.open.Store(int32(len(ports)))
	return ports, nil
}

func (s *stack) start(o options) (err error) {
	removeStaleSockets(o.eal)
	if err := probe(s.Config, o); err != nil {
		return err
	}
	plan, err := planLoan(s.Config, devices())
	if err != nil {
		return err
	}
	s.loan = newLoan(s.Arena, plan)
	first := make([]nvm.Buffer, plan.target)
	if s.loan.borrow(first) < len(first) {
		return fmt.Errorf("the arena does not have %d free buffers", len(first))
	}
	if err := start(first, plan.references); err != nil {
		return err
	}
	s.devices = devices()
	s.control.tx = newTxBurst(ether.HeaderSize + s.MTU)
	for lane := range s.Lanes {
		poller, err := doze.NewPoller()
		if err != nil {
			return err
		}
		s.ports = append(s.ports, newPort(s, lane, poller, plan.inbox))
	}
	s.assignQueues()
	if err := s.watch(s.ports[0].poller); err != nil {
		return err
	}
	// A memif peer can send nothing until we have polled once.
	s.ports[0].drain()
	// Neighbours may remember another MAC, or another switch port, for our address.
	s.ask(s.ip)
	if s.nics {
		s.stopTending = s.tendNICs()
	}
	return nil
}

// assignQueues gives each lane its pinned queues, and leaves the rest to whoever comes.
func (s *stack) assignQueues() {
	var shared uint64
	own := make([]uint64, s.Lanes)
	for _, d := range s.devices {
		for q := range d.queues {
			if bit := uint64(1) << (d.firstQueue + q); d.pinned {
				own[q] |= bit
			} else {
				shared |= bit
			}
		}
	}
	if shared != 0 {
		s.shared = &receiver{stack: s, rx: newRxBurst(shared)}
	}
	for lane, queues := range own {
		if queues != 0 {
			s.ports[lane].own = &receiver{stack: s, rx: newRxBurst(queues)}
		}
	}
}

// A bell's tag in lane 0's poller is its device's number. These lie above.
const tagLinks, tagSockets = 62, 63

// watch has lane 0 woken by the devices that can do that. It wakes the others in turn.
func (s *stack) watch(poller *doze.Poller) (err error) {
	s.bells = make([]*bell, len(s.devices))
	var kernel bool
	for i := range s.devices {
		switch s.devices[i].kind {
		case kindAFPacket, kindAFXDP:
			kernel = true
		case kindNIC:
			s.nics = true
		case kindMemif:
			if s.bells[i], err = newBell(s, i); err != nil {
				return err
			}
			if err := poller.Watch(s.bells[i].fd, i); err != nil {
				return err
			}
		}
	}
	if fd := linkEvents(); fd >= 0 {
		if err := poller.Watch(fd, tagLinks); err != nil {
			return err
		}
	}
	if !kernel {
		return nil
	}
	sockets, err := deviceSockets()
	for _, fd := range sockets {
		err = errors.Join(err, poller.Watch(fd, tagSockets))
	}
	return err
}

func (s *stack) now() time.Duration { return time.Since(s.born) }

func (s *stack) release(buffers []nvm.Buffer) {
	for _, b := range buffers {
		s.Arena.Release(b)
	}
}

// close runs when the last port has closed.
func (s *stack) close() {
	if s.stopTending != nil {
		s.stopTending()
	}
	stop()
	if s.devices != nil {
		_, done := s.control.tx.send() // stopping freed what the devices still held
		s.release(done)
	}
	if s.loan != nil {
		s.loan.recall()
	}
	for _, b := range s.bells {
		if b != nil {
			b.close()
		}
	}
	s.pinner.Unpin()
}
