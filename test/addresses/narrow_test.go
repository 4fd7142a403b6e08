package addresses

import (
	"fmt"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// 1,280 bytes is all that IPv6 promises. Each piece holds part of an encrypted datagram, and is encrypted too.
func TestNarrowPathsOverIPv6WithEncryption(t *testing.T) {
	s := newSite(t, 4, func(id int) string { return fmt.Sprintf("[fd00::1%d]:7400", id) })
	for host := range 4 {
		s.lan.IP(host, "addr flush dev data", fmt.Sprintf("addr add fd00::1%d/64 dev data nodad", host))
		s.lan.NoOffload(host) // or a veth passes a run of datagrams on uncut, and the switch drops it as one
	}
	s.lan.Drop("ip6 nexthdr udp ip6 length > 1240") // which leaves out the header
	s.serving()
	for _, encryption := range []string{"off", "on"} {
		s.Must("set", "encryption", encryption)
		large := strings.Repeat(encryption, 20_000)
		s.Must("put", "large", large)
		if got := s.Must("get", "large"); strings.TrimSpace(got) != large {
			t.Fatalf("with encryption %s, a value of %d bytes came back as %d", encryption, len(large), len(got))
		}
	}
	rig.Eventually(t, "status to name all six paths", func() bool { return strings.Count(s.Must("status"), "only 1280 of 1480 bytes") == 6 })
	s.whole()
}
