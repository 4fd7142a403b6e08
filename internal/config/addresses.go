package config

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/eyewall-io/eyewall/internal/core/address"
)

// IsLocal reports whether the kernel would let this host bind an IP address.
func IsLocal(ip netip.Addr) bool {
	if !ip.IsValid() {
		return false
	}
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, 0)))
	if err == nil {
		_ = conn.Close()
	}
	// Any other failure says nothing of the address, and the real bind will report it.
	return !errors.Is(err, syscall.EADDRNOTAVAIL) && !errors.Is(err, syscall.EAFNOSUPPORT)
}

// CheckAddresses is address.Check, but lets loopback stand beside other addresses of this host.
func CheckAddresses(entries []address.Entry, logs int, names address.Resolver) error {
	err := address.Check(entries, logs, names)
	elsewhere := func(e address.Entry) bool {
		return e.Data.Name != "localhost" && !IsLocal(e.Data.Resolve(names).Addr())
	}
	if errors.Is(err, address.ErrLoopback) && !slices.ContainsFunc(entries, elsewhere) {
		return nil
	}
	return err
}
