package ether

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"
)

var (
	here  = netip.MustParseAddrPort("10.0.0.1:7400")
	there = netip.MustParseAddrPort("192.168.255.254:50000")
	self  = IP(here.Addr().As4())
)

func packetOf(data []byte) []byte {
	var sum Sum
	sum.Add(data)
	packet := append(make([]byte, IPUDPSize), data...)
	PutUDP(packet, there, here, len(data), &sum)
	return packet
}

// FuzzSum compares against the definition, however the bytes are cut.
func FuzzSum(f *testing.F) {
	f.Add(bytes.Repeat([]byte{0xff}, 131), uint8(33))
	f.Add(bytes.Repeat([]byte{1, 0xf2, 3}, 500), uint8(200))
	f.Add([]byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}, uint8(2))
	f.Fuzz(func(t *testing.T, data []byte, cut uint8) {
		var want uint32
		for i, b := range data {
			want += uint32(b) << (8 * (1 - i%2))
			want = want>>16 + want&0xffff
		}
		var sum Sum
		for part := range slices.Chunk(data, int(cut)+1) {
			sum.Add(part)
		}
		if got := sum.value(); got != uint16(want) {
			t.Fatalf("sum %#x, want %#x", got, want)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(packetOf([]byte("hello")))
	arp := make([]byte, ARPSize)
	ARP{Reply: true, SenderMAC: MAC{2, 1}, SenderIP: self}.Put(arp)
	f.Add(arp)
	f.Fuzz(func(t *testing.T, p []byte) {
		if header, body := Split(p); header.Type != 0 && len(body) != len(p)-HeaderSize {
			t.Fatalf("a body of %d bytes in a frame of %d", len(body), len(p))
		}
		if d, err := ParseUDP(p, self); err == nil && len(d.Data) > len(p)-IPUDPSize {
			t.Fatalf("a datagram of %d bytes in a packet of %d", len(d.Data), len(p))
		}
		if a, ok := ParseARP(p); ok {
			again := make([]byte, ARPSize)
			if a.Put(again); !bytes.HasPrefix(p, again) {
				t.Fatalf("%x became %x", p, again)
			}
		}
		p = p[:min(len(p), 9000)]
		padded := append(packetOf(p), 0xaa, 0xbb, 0xcc) // as Ethernet pads a short frame
		if d, err := ParseUDP(padded, self); err != nil || d.From != there || d.Port != here.Port() || !bytes.Equal(d.Data, p) {
			t.Fatalf("got %+v, %v", d, err)
		}
	})
}

func TestDamageIsRefused(t *testing.T) {
	good := packetOf([]byte("an odd payload!"))
	for bit := range 8 * len(good) {
		bad := slices.Clone(good)
		bad[bit/8] ^= 1 << (bit % 8)
		if _, err := ParseUDP(bad, self); err == nil {
			t.Errorf("accepted a flip of bit %d", bit)
		}
	}
	for size := range good {
		if _, err := ParseUDP(good[:size], self); err == nil {
			t.Errorf("accepted the first %d bytes", size)
		}
	}
	if _, err := ParseUDP(good, IP{10, 0, 0, 2}); !errors.Is(err, ErrNotOurs) {
		t.Errorf("another host's packet: %v", err)
	}
}

func TestOptionsAreSkippedAndFragmentsRefused(t *testing.T) {
	seal := func(p []byte, header int) []byte {
		be.PutUint16(p[2:], uint16(len(p)))
		be.PutUint16(p[10:], 0)
		be.PutUint16(p[10:], ^sumOf(p[:header]))
		return p
	}
	p := slices.Insert(packetOf([]byte("data")), ipSize, 1, 1, 1, 0)
	p[0]++
	if d, err := ParseUDP(seal(p, ipSize+4), self); err != nil || string(d.Data) != "data" {
		t.Errorf("with options: %q, %v", d.Data, err)
	}
	for _, fragment := range []uint16{0x2000, 1} {
		p := packetOf([]byte("data"))
		be.PutUint16(p[6:], fragment)
		if _, err := ParseUDP(seal(p, ipSize), self); !errors.Is(err, ErrDamaged) {
			t.Errorf("fragment field %#x: %v", fragment, err)
		}
	}
}
