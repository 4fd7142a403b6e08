package dpdk

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
)

// options is what the user's EAL string says.
type options struct {
	eal     []string
	gateway netip.Prefix // its Addr is the router
}

func parseOptions(text string) (options, error) {
	if strings.ContainsRune(text, 0) {
		return options{}, errors.New("the EAL arguments contain a NUL byte")
	}
	o := options{eal: strings.Fields(text)}
	var ours []string
	if i := slices.Index(o.eal, "--"); i >= 0 {
		o.eal, ours = o.eal[:i:i], o.eal[i+1:]
	}
	// With no arguments the EAL would take over every device that it can find.
	if len(o.eal) == 0 {
		return options{}, errors.New(`no EAL arguments; name the devices, as in "--no-pci --no-huge --vdev net_af_packet0,iface=eth1"`)
	}
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.TextVar(&o.gateway, "gateway", netip.Prefix{}, "")
	err := flags.Parse(ours)
	switch {
	case err != nil:
		return options{}, fmt.Errorf(`after "--", give only --gateway ADDRESS/BITS: %w`, err)
	case flags.NArg() > 0:
		return options{}, fmt.Errorf(`after "--", give only --gateway ADDRESS/BITS, not %q`, flags.Arg(0))
	case o.gateway.IsValid() && !o.gateway.Addr().Is4():
		return options{}, fmt.Errorf("--gateway %v is not IPv4", o.gateway)
	case o.has("--gateway"):
		return options{}, errors.New(`--gateway goes after a lone "--"`)
	case strings.Contains(text, "zero-copy=yes"):
		return options{}, errors.New("net_memif's zero-copy=yes cannot share the arena; leave it out")
	}
	return o, nil
}

func (o options) has(name string) bool {
	return slices.ContainsFunc(o.eal, func(arg string) bool { return arg == name || strings.HasPrefix(arg, name+"=") })
}

// argv adds defaults that let several processes share a host with no further set-up.
func (o options) argv() []string {
	argv := []string{"eyewall"}
	if !o.has("--file-prefix") && !o.has("--in-memory") && !o.has("--no-shconf") {
		argv = append(argv, "--no-shconf")
		if !o.has("--no-huge") && !o.has("--huge-unlink") {
			argv = append(argv, "--in-memory")
		}
	}
	if !o.has("--telemetry") && !o.has("--no-telemetry") {
		argv = append(argv, "--no-telemetry")
	}
	if !o.has("--log-level") {
		argv = append(argv, "--log-level=lib.eal:warning", "--log-level=pmd.net.memif:error")
	}
	return append(argv, o.eal...)
}

// address checks our address, and picks a client's port.
func (o options) address(given netip.AddrPort) (netip.AddrPort, error) {
	ip, port := given.Addr(), given.Port()
	if ip.Is6() {
		return given, fmt.Errorf("%v is an IPv6 address, and this dataplane carries only IPv4: use kernel UDP", ip)
	}
	if !ip.IsValid() || ip.IsUnspecified() {
		return given, errors.New("a local address is needed, and it must be one that the kernel does not have")
	}
	if o.gateway.IsValid() && !o.gateway.Contains(ip) {
		return given, fmt.Errorf("our address %v is outside the subnet of --gateway %v", ip, o.gateway)
	}
	if port == 0 {
		const firstDynamic = 49152
		port = uint16(firstDynamic + rand.N(1<<16-firstDynamic))
	}
	return netip.AddrPortFrom(ip, port), nil
}
