package udp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	size uint32
}

// socket is one queue.
type socket struct {
	fd, queue int
	backlog   *backlog
}

func openSocket(addr netip.AddrPort, queue int) (socket, error) {
	fd, err := bind(addr)
	if err != nil {
		return socket{}, err
	}
	// A kernel before 5.0 refuses, and then every message is a lone datagram.
	_ = unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1)
	return socket{fd: fd, queue: queue, backlog: newBacklog(fd)}, nil
}

// bind leaves SO_REUSEADDR off, so that a second process on the port is refused.
func bind(addr netip.AddrPort) (int, error) {
	ip, port := addr.Addr(), int(addr.Port())
	family, local := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: ip.As16(), Port: port})
	if ip.Is4() {
		family, local = unix.AF_INET, &unix.SockaddrInet4{Addr: ip.As4(), Port: port}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EAFNOSUPPORT) && ip == netip.IPv6Unspecified() {
		return bind(netip.AddrPortFrom(netip.IPv4Unspecified(), addr.Port())) // the kernel has no IPv6
	}
	if err != nil {
		return 0, fmt.Errorf("udp: socket for %v: %w", addr, err)
	}
	if ip.Is6() {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0) // whatever net.ipv6.bindv6only says
	}
	growBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
	growBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	if err := unix.Bind(fd, local); err != nil {
		_ = unix.Close(fd)
		return 0, fmt.Errorf("udp: listen on %v: %w", addr, err)
	}
	return fd, nil
}

// growBuffer takes what it can get: a small buffer only costs retransmissions.
func growBuffer(fd, privileged, plain int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, privileged, socketBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, socketBuffer)
	}
}

// mmsg calls recvmmsg or sendmmsg. Neither blocks, so the scheduler need not know.
func mmsg(call uintptr, fd int, msgs []mmsghdr, flags uintptr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&msgs[0])), uintptr(len(msgs)), unix.MSG_DONTWAIT|flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// sockaddr is the kernel's sockaddr_in or sockaddr_in6, with the port in network order. An IPv6
// socket that takes IPv4 too sends to either.
type sockaddr struct {
	family uint16
	port   [2]byte
	ip4    [4]byte // under IPv6, the flow label
	ip6    [16]byte
	_      uint32
}

func toSockaddr(a netip.AddrPort) sockaddr {
	port := [2]byte{byte(a.Port() >> 8), byte(a.Port())}
	if ip := a.Addr().Unmap(); ip.Is4() {
		return sockaddr{family: unix.AF_INET, port: port, ip4: ip.As4()}
	}
	return sockaddr{family: unix.AF_INET6, port: port, ip6: a.Addr().As16()}
}

func (s *sockaddr) ip() netip.Addr {
	if s.family == unix.AF_INET {
		return netip.AddrFrom4(s.ip4)
	}
	return netip.AddrFrom16(s.ip6).Unmap()
}

func (s *sockaddr) addrPort() netip.AddrPort {
	return netip.AddrPortFrom(s.ip(), uint16(s.port[0])<<8|uint16(s.port[1]))
}

func (m *mmsghdr) setName(s *sockaddr) {
	m.Name, m.Namelen = (*byte)(unsafe.Pointer(s)), unix.SizeofSockaddrInet6
}

// segmentOption is the control message that has the kernel cut one send into datagrams.
type segmentOption struct {
	header unix.Cmsghdr
	size   uint16
}

func (m *mmsghdr) setSegment(o *segmentOption, size int) {
	*o = segmentOption{header: unix.Cmsghdr{Level: unix.SOL_UDP, Type: unix.UDP_SEGMENT}, size: uint16(size)}
	o.header.SetLen(unix.CmsgLen(2))
	m.Control = (*byte)(unsafe.Pointer(o))
	m.SetControllen(int(unsafe.Sizeof(*o)))
}

// runOption is the control message in which the kernel gives the size of a run's datagrams.
type runOption struct {
	header unix.Cmsghdr
	size   int32
}

// expectRun is needed before each receive, because the kernel overwrites the length.
func (m *mmsghdr) expectRun(o *runOption) {
	m.Control = (*byte)(unsafe.Pointer(o))
	m.SetControllen(int(unsafe.Sizeof(*o)))
}

// segment returns the size of a received message's first datagram.
func (m *mmsghdr) segment(o *runOption) int {
	if m.Controllen == 0 || o.header.Level != unix.SOL_UDP || o.header.Type != unix.UDP_GRO || o.size <= 0 {
		return int(m.size)
	}
	return min(int(o.size), int(m.size))
}

func canSegment(fd int) bool {
	_, err := unix.GetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT)
	return err == nil
}

// softLinks returns the subnets reached through veth pairs and bridges. These
// pass a segmented send on uncut, and a DPDK peer there would see one giant frame.
func softLinks(fd int) []netip.Prefix {
	links, _ := net.Interfaces() // where they cannot be listed, assume real links
	var subnets []netip.Prefix
	for _, link := range links {
		info, err := unix.IoctlGetEthtoolDrvinfo(fd, link.Name)
		if err != nil {
			continue
		}
		if driver := unix.ByteSliceToString(info.Driver[:]); driver != "veth" && driver != "bridge" {
			continue
		}
		addrs, _ := link.Addrs()
		for _, a := range addrs {
			if p, err := netip.ParsePrefix(a.String()); err == nil && p.Addr().Is4() {
				subnets = append(subnets, p)
			}
		}
	}
	return subnets
}
