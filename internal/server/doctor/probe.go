package doctor

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	resendEvery = 250 * time.Millisecond
	// patience is how long probes are repeated after the last of them got any answer. Linux tells a
	// sender of a closed port only once a second, after the first few times.
	patience = 1500 * time.Millisecond
	// fan is how many sizes a round of a search tries at once.
	fan = 32
)

// probe is an unfragmentable IP packet for one of a peer's logs, and what became of it.
type probe struct {
	log, size int

	// answered says that a replica did, and refused that a host or a firewall said that the port is closed.
	answered, refused bool
	// routeMTU is set if this host or a router found the packet too large.
	routeMTU int
	err      error
}

// prober sends a peer the probes that a client would. A replica echoes each at the same size, so both
// directions are tested. The first release sends a short notice instead.
type prober struct {
	cluster *config.Cluster
	peer    wire.Member
}

// headers is what IP and UDP add to a datagram.
func (pr prober) headers() int {
	if pr.peer.Addr.Addr().Unmap().Is4() {
		return 28
	}
	return 48
}

// largest is the cluster's largest packet, which under IPv6 is more than its MTU.
func (pr prober) largest() int { return wire.MaxDatagram(pr.cluster.MTU) + pr.headers() }

func (pr prober) smallest() int { return wire.MinProbe + pr.headers() }

// send tries the probes all at once, and fills in their outcomes.
func (pr prober) send(probes []probe) {
	began := time.Now()
	var lastNews atomic.Int64
	waiting := func() bool { return time.Since(began)-time.Duration(lastNews.Load()) < patience }
	var all sync.WaitGroup
	for i := range probes {
		all.Go(func() {
			p := &probes[i]
			if p.err = pr.repeat(p, waiting); p.answered || p.refused {
				lastNews.Store(int64(time.Since(began)))
			}
		})
	}
	all.Wait()
}

// repeat gives a probe a socket of its own, so that whatever comes back is about that probe.
func (pr prober) repeat(p *probe, waiting func() bool) error {
	to := pr.peer.LogAddr(p.log)
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return err
	}
	defer conn.Close()
	level, discover, mtu := mtuOptions(to.Addr())
	if err := onSocket(conn, func(fd int) error { return unix.SetsockoptInt(fd, level, discover, unix.IP_PMTUDISC_DO) }); err != nil {
		return err
	}
	sealer, size := wire.NewSealer(pr.cluster.ID, pr.cluster.ClientKey, wire.FromClient), p.size-pr.headers()
	datagram := (&wire.Probe{Size: size}).Append(wire.Begin(nil))
	datagram = append(datagram, make([]byte, size-len(datagram))...)
	for reply := make([]byte, size); waiting(); {
		sealer.Seal(wire.Header{Kind: wire.KindClientProbe, Log: p.log, To: pr.peer.HostID()}, datagram, nil)
		if err = conn.SetDeadline(time.Now().Add(resendEvery)); err == nil {
			_, err = conn.Write(datagram)
		}
		if err == nil {
			_, err = conn.Read(reply)
		}
		switch p.answered, p.refused = err == nil, errors.Is(err, unix.ECONNREFUSED); {
		case p.answered, p.refused:
			return nil
		case errors.Is(err, unix.EMSGSIZE):
			return onSocket(conn, func(fd int) (err error) {
				p.routeMTU, err = unix.GetsockoptInt(fd, level, mtu)
				return err
			})
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return err
		}
	}
	return nil
}

// measure returns the largest packet that a running peer answers on a log, given one that it does not.
func (pr prober) measure(log, tooLarge int) int {
	fits := pr.smallest()
	for tooLarge-fits > 1 {
		var probes []probe
		step := (tooLarge - fits + fan - 1) / fan
		for size := fits + step; size < tooLarge; size += step {
			probes = append(probes, probe{log: log, size: size})
		}
		pr.send(probes)
		for _, p := range probes {
			if p.answered {
				fits = p.size
			}
		}
		tooLarge = min(tooLarge, fits+step)
	}
	return fits
}

func mtuOptions(to netip.Addr) (level, discover, mtu int) {
	if to.Unmap().Is4() {
		return unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_MTU
	}
	return unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_MTU
}

func onSocket(conn *net.UDPConn, f func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var inner error
	err = raw.Control(func(fd uintptr) { inner = f(int(fd)) })
	return errors.Join(err, inner)
}
