package ether

// ARP asks for, or tells, the MAC of an IP address.
//
//	0  Ethernet u16 (1) | IPv4 u16 | 6 | 4 | request (1) or reply (2) u16
//	8  sender MAC | sender IP
//	18 target MAC | target IP
type ARP struct {
	Reply                bool
	SenderMAC, TargetMAC MAC
	SenderIP, TargetIP   IP
}

// ARPSize is the size of an encoded ARP.
const ARPSize = 28

const (
	arpRequest = 1<<48 | TypeIPv4<<32 | 6<<24 | 4<<16 | 1
	arpReply   = arpRequest + 1
)

// Put encodes a at the start of p.
func (a ARP) Put(p []byte) {
	be.PutUint64(p, arpRequest)
	if a.Reply {
		be.PutUint64(p, arpReply)
	}
	*(*MAC)(p[8:]), *(*IP)(p[14:]) = a.SenderMAC, a.SenderIP
	*(*MAC)(p[18:]), *(*IP)(p[24:]) = a.TargetMAC, a.TargetIP
}

// ParseARP reports false for anything but an IPv4 request or reply from one station.
func ParseARP(p []byte) (ARP, bool) {
	if len(p) < ARPSize {
		return ARP{}, false
	}
	kind := be.Uint64(p)
	a := ARP{Reply: kind == arpReply, SenderMAC: MAC(p[8:]), SenderIP: IP(p[14:]), TargetMAC: MAC(p[18:]), TargetIP: IP(p[24:])}
	return a, (kind == arpRequest || kind == arpReply) && a.SenderMAC.Unicast()
}
