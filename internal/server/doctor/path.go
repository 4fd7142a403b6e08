package doctor

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// icmpWait is how long a router or the peer has to object to a probe.
const icmpWait = 300 * time.Millisecond

func (h *Host) paths() (findings []Finding) {
	r := h.Replica
	if r == nil {
		return []Finding{found(Note, "no peers are known").advise("name a replica's folder with --dir")}
	}
	for _, m := range r.Cluster.Members.List {
		if m.ID != r.ID {
			findings = append(findings, h.path(m, r.Cluster.MTU))
		}
	}
	if findings == nil {
		return []Finding{found(OK, "the replica has no peers")}
	}
	return findings
}

func (h *Host) path(peer wire.Member, mtu int) Finding {
	name := fmt.Sprintf("replica %d at %v", peer.ID, peer.Addr)
	if h.DPDK {
		return found(Note, "the kernel cannot test DPDK's path to %s", name).advise("see that the NICs and switches between carry %d bytes", mtu)
	}
	route, arrived, err := probe(peer.Addr, mtu)
	switch {
	case err != nil:
		return found(Fail, "cannot reach %s: %v", name, err).advise("check the address, the routes and the firewall")
	case route < mtu:
		return found(Fail, "the path to %s carries %d bytes, but the cluster sends %d", name, route, mtu).
			advise("ip link set DEVICE mtu %d, on every link between; or make the cluster with a smaller --mtu", mtu)
	case arrived:
		return found(OK, "%d bytes reach the host of %s, which is not running", mtu, name)
	}
	return found(OK, "the route to %s takes %d bytes, and no router objected", name, mtu)
}

// probe sends one unfragmentable packet of the given size, which a running replica drops as malformed.
// It returns the route's MTU afterwards, and whether the peer's host answered that the port is closed.
func probe(to netip.AddrPort, size int) (mtu int, arrived bool, err error) {
	conn, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return 0, false, err
	}
	defer conn.Close()
	err = onSocket(conn, func(fd int) error {
		return errors.Join(unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO),
			conn.SetDeadline(time.Now().Add(icmpWait)))
	})
	if err != nil {
		return 0, false, err
	}
	packet := make([]byte, wire.MaxDatagram(size))
	if _, err = conn.Write(packet); err == nil {
		_, err = conn.Read(packet)
	}
	arrived = errors.Is(err, unix.ECONNREFUSED)
	if err != nil && !arrived && !errors.Is(err, unix.EMSGSIZE) && !errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, false, err
	}
	err = onSocket(conn, func(fd int) (err error) {
		mtu, err = unix.GetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU)
		return err
	})
	return mtu, arrived, err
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
