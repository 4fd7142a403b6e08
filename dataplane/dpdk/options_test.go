package dpdk

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/dataplane"
)

func TestBadOptionsAreRefusedBeforeDPDKStarts(t *testing.T) {
	replica := netip.MustParseAddrPort("10.0.0.1:7400")
	for _, c := range []struct {
		eal  string
		addr netip.AddrPort
		want string
	}{
		{" ", replica, "no EAL arguments"},
		{"-- --gateway 10.0.0.254/24", replica, "no EAL arguments"},
		{"--no-pci\x00", replica, "NUL"},
		{"--no-pci --gateway 10.0.0.254/24", replica, `after a lone "--"`},
		{"--no-pci -- --port 1", replica, "give only --gateway"},
		{"--no-pci -- stray", replica, `not "stray"`},
		{"--no-pci -- --gateway ::1/64", replica, "not IPv4"},
		{"--no-pci", netip.MustParseAddrPort("[fd00::1]:7400"), "carries only IPv4"},
		{"--no-pci -- --gateway 10.0.0.254", replica, "ADDRESS/BITS"},
		{"--no-pci -- --gateway 10.0.1.254/24", replica, "outside the subnet"},
		{"--no-pci --vdev net_memif0,zero-copy=yes", replica, "zero-copy"},
		{"--no-pci", netip.AddrPort{}, "a local address is needed"},
	} {
		if _, err := Driver(c.eal)(dataplane.Config{Addr: c.addr}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %v, want an error with %q", c.eal, err, c.want)
		}
	}
}

func TestDefaultsGiveWayToTheUser(t *testing.T) {
	for eal, want := range map[string]string{
		"--no-pci --no-huge -- --gateway 10.0.0.1/8":           "eyewall --no-shconf --no-telemetry --log-level=lib.eal:warning --log-level=pmd.net.memif:error --no-pci --no-huge",
		"--no-pci --log-level=8":                               "eyewall --no-shconf --in-memory --no-telemetry --no-pci --log-level=8",
		"--no-pci\n--file-prefix a --telemetry --log-level 8 ": "eyewall --no-pci --file-prefix a --telemetry --log-level 8",
	} {
		o, err := parseOptions(eal)
		if got := strings.Join(o.argv(), " "); err != nil || got != want {
			t.Errorf("%q: got %q, %v; want %q", eal, got, err, want)
		}
	}
}

func FuzzOptions(f *testing.F) {
	f.Add("--no-pci --vdev net_af_xdp0,iface=eth1 -- --gateway=10.0.0.1/24")
	f.Fuzz(func(t *testing.T, eal string) {
		o, err := parseOptions(eal)
		if err != nil {
			return
		}
		if slices.Contains(o.argv(), "--") {
			t.Fatalf("our own options reach the EAL: %q", o.argv())
		}
		if addr, err := o.address(netip.MustParseAddrPort("10.0.0.9:0")); err == nil && addr.Port() == 0 {
			t.Fatalf("a client got the address %v", addr)
		}
	})
}
