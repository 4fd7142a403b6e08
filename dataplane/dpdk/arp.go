//go:build dpdk

package dpdk

import (
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/dataplane/internal/ether"
)

// nextHop is the neighbour through which an address is reached.
func (s *stack) nextHop(to netip.Addr) ether.IP {
	if s.gateway.IsValid() && !s.gateway.Contains(to) {
		return s.gateway.Addr().As4()
	}
	return to.As4()
}

// ask broadcasts on every device, since any of them may lead to ip.
func (s *stack) ask(ip ether.IP) {
	for link := range s.devices {
		s.askOn(link, ip)
	}
}

func (s *stack) askOn(link int, ip ether.IP) {
	s.sendARP(ether.Hop{MAC: ether.Broadcast, Link: link}, ether.ARP{TargetIP: ip})
}

func (s *stack) answerARP(body []byte, link int, now time.Duration) {
	a, ok := ether.ParseARP(body)
	if !ok || a.SenderIP == s.ip {
		return
	}
	sender, forUs := ether.Hop{MAC: a.SenderMAC, Link: link}, a.TargetIP == s.ip
	if forUs && !a.Reply {
		s.sendARP(sender, ether.ARP{Reply: true, TargetMAC: a.SenderMAC, TargetIP: a.SenderIP})
	}
	s.neighbours.Learn(a.SenderIP, sender, forUs, now)
}

func (s *stack) sendARP(to ether.Hop, a ether.ARP) {
	a.SenderMAC, a.SenderIP = s.devices[to.Link].mac(), s.ip
	var body [ether.ARPSize]byte
	a.Put(body[:])
	s.sendAndRing(to, ether.TypeARP, body[:])
}

func (s *stack) sendHeld(to ether.Hop, packet []byte) {
	if !s.sendAndRing(to, ether.TypeIPv4, packet) {
		s.dropped.Add(1)
	}
}

// sendAndRing does not ask whether a memif peer sleeps: the caller may be polling already.
func (s *stack) sendAndRing(to ether.Hop, etherType uint16, body []byte) bool {
	sent := s.sendNow(to, etherType, body)
	if b := s.bells[to.Link]; sent && b != nil {
		b.ring()
	}
	return sent
}

func (s *stack) sendNow(to ether.Hop, etherType uint16, body []byte) bool {
	s.control.Lock()
	defer s.control.Unlock()
	d, tx := &s.devices[to.Link], &s.control.tx
	ether.Header{To: to.MAC, From: d.mac(), Type: etherType}.Put(tx.begin(d.firstQueue, ether.HeaderSize))
	tx.copy(body)
	dropped, done := tx.send()
	s.release(done)
	return dropped == 0
}
