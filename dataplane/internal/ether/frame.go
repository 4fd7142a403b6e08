// Package ether is the little of a network stack that a kernel-bypass port
// needs: Ethernet, IPv4 and UDP headers, and ARP.
package ether

import (
	"encoding/binary"
	"errors"
	"net/netip"
)

var be = binary.BigEndian

// MAC is an Ethernet address.
type MAC [6]byte

// IP is an IPv4 address.
type IP [4]byte

// Broadcast reaches every station on a link.
var Broadcast = MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// Unicast reports whether m names one station.
func (m MAC) Unicast() bool { return m[0]&1 == 0 }

// What a frame carries.
const (
	TypeIPv4 = 0x0800
	TypeARP  = 0x0806
)

// Sizes of headers.
const (
	HeaderSize = 14
	ipSize     = 20
	udpSize    = 8
	// IPUDPSize is what an MTU must hold besides the datagram.
	IPUDPSize = ipSize + udpSize
	// Overhead is what precedes a datagram that we send.
	Overhead = HeaderSize + IPUDPSize
)

const (
	protocolUDP  = 17
	dontFragment = 0x4000
	fragmentBits = 0x3fff
)

// Header starts a frame.
//
//	0 to MAC | 6 from MAC | 12 type u16
type Header struct {
	To, From MAC
	Type     uint16
}

// Put writes the header at the start of frame.
func (h Header) Put(frame []byte) {
	*(*MAC)(frame), *(*MAC)(frame[6:]) = h.To, h.From
	be.PutUint16(frame[12:], h.Type)
}

// Split returns a frame's header and the rest. A runt has Type 0.
func Split(frame []byte) (Header, []byte) {
	if len(frame) < HeaderSize {
		return Header{}, nil
	}
	return Header{To: MAC(frame), From: MAC(frame[6:]), Type: be.Uint16(frame[12:])}, frame[HeaderSize:]
}

// PutUDP writes the headers for a datagram of the given size. If payload is
// nil there is no UDP checksum, which IPv4 allows. Integers are big-endian.
//
//	0  0x45 | 0 | size u16 | id u16 (0) | don't fragment u16 | ttl | 17 | checksum u16
//	12 from IP | to IP
//	20 from port u16 | to port u16 | size u16 | checksum u16
func PutUDP(packet []byte, from, to netip.AddrPort, size int, payload *Sum) {
	ip, udp := packet[:ipSize], packet[ipSize:IPUDPSize]
	be.PutUint32(ip, 0x45<<24|uint32(IPUDPSize+size))
	be.PutUint32(ip[4:], dontFragment)
	be.PutUint32(ip[8:], 64<<24|protocolUDP<<16)
	*(*IP)(ip[12:]), *(*IP)(ip[16:]) = from.Addr().As4(), to.Addr().As4()
	be.PutUint16(ip[10:], ^sumOf(ip))

	be.PutUint16(udp, from.Port())
	be.PutUint16(udp[2:], to.Port())
	be.PutUint32(udp[4:], uint32(udpSize+size)<<16)
	if payload != nil {
		sum := ^fold(pseudoSum(ip, udpSize+size) + uint64(sumOf(udp)) + payload.total)
		if sum == 0 {
			sum = 0xffff // zero would mean none
		}
		be.PutUint16(udp[6:], sum)
	}
}

// Datagram is a received UDP datagram. Data points into the frame.
type Datagram struct {
	From netip.AddrPort
	Port uint16
	Data []byte
}

// Why ParseUDP refuses a packet.
var (
	ErrNotOurs = errors.New("not UDP for this address")
	ErrDamaged = errors.New("truncated, fragmented or damaged datagram")
)

// ParseUDP checks an IPv4 packet and returns the datagram that it holds for self.
func ParseUDP(packet []byte, self IP) (Datagram, error) {
	if len(packet) < ipSize || packet[0]>>4 != 4 || packet[9] != protocolUDP || IP(packet[16:]) != self {
		return Datagram{}, ErrNotOurs
	}
	header, total := int(packet[0]&0xf)*4, int(be.Uint16(packet[2:]))
	if header < ipSize || total < header+udpSize || total > len(packet) || be.Uint16(packet[6:])&fragmentBits != 0 || sumOf(packet[:header]) != 0xffff {
		return Datagram{}, ErrDamaged
	}
	udp := packet[header:total]
	if int(be.Uint16(udp[4:])) != len(udp) {
		return Datagram{}, ErrDamaged
	}
	// A kernel that counts on its device to finish the checksum leaves the pseudo
	// header's sum there, and a veth hands the frame over as it is.
	pseudo := pseudoSum(packet, len(udp))
	if sum := be.Uint16(udp[6:]); sum != 0 && sum != fold(pseudo) && fold(pseudo+uint64(sumOf(udp))) != 0xffff {
		return Datagram{}, ErrDamaged
	}
	from := netip.AddrPortFrom(netip.AddrFrom4(IP(packet[12:])), be.Uint16(udp))
	return Datagram{From: from, Port: be.Uint16(udp[2:]), Data: udp[udpSize:]}, nil
}
