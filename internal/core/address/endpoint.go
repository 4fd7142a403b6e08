package address

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

const (
	maxName  = 253
	maxLabel = 63
	examples = "such as 10.0.0.1:7400, [fd00::1]:7400 or db1.example:7400"
)

// Endpoint is HOST:PORT as an operator gives it.
type Endpoint struct {
	// Name is a host name. If it is set, IP is not.
	Name string
	IP   netip.Addr
	Port uint16
}

// Parse reads HOST:PORT, and refuses what could not be one replica's address.
func Parse(text string) (Endpoint, error) {
	s := strings.TrimSpace(text)
	if s == "" {
		return Endpoint{}, errors.New("the address is missing; it is a host and port, " + examples)
	}
	if addr, err := netip.ParseAddrPort(s); err == nil {
		switch ip := addr.Addr().Unmap(); {
		case ip.Zone() != "" || ip.Is6() && ip.IsLinkLocalUnicast():
			return Endpoint{}, fmt.Errorf("%s is link-local, and so means something else on each host", addr)
		case addr.Port() == 0 || !Reachable(ip):
			return Endpoint{}, fmt.Errorf("%s is not an address at which others can reach a replica", addr)
		default:
			return Endpoint{IP: ip, Port: addr.Port()}, nil
		}
	}
	name, digits, _ := strings.Cut(s, ":")
	port, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || port == 0 || !isName(name) {
		return Endpoint{}, fmt.Errorf("%+q is not a host and port, %s", text, examples)
	}
	return Endpoint{Name: strings.ToLower(name), Port: uint16(port)}, nil
}

// ParseListen reads an IP address to bind, which may be a wildcard.
func ParseListen(text string) (netip.Addr, error) {
	ip, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
	if ip = ip.Unmap(); err != nil || ip.Zone() != "" || !ip.IsUnspecified() && !Reachable(ip) {
		return netip.Addr{}, fmt.Errorf("%+q is not an IP address to listen on, such as 0.0.0.0, :: or 10.0.0.1; the ports are the member's", text)
	}
	return ip, nil
}

// Reachable reports whether an IP address can stand for one host, wherever it is used.
func Reachable(ip netip.Addr) bool {
	return ip.IsGlobalUnicast() || ip.IsLoopback() || ip.Is4() && ip.IsLinkLocalUnicast()
}

// Usable reports whether an address is one to send to. That of a name which has not resolved is not.
func Usable(addr netip.AddrPort) bool { return addr.IsValid() && !addr.Addr().IsUnspecified() }

// isName allows the underscore, which container tools put in names. A last label of digits is a
// mistyped IP address.
func isName(s string) bool {
	labels := strings.Split(strings.TrimSuffix(s, "."), ".")
	for _, label := range labels {
		if label == "" || len(label) > maxLabel || label[0] == '-' ||
			strings.Trim(label, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_") != "" {
			return false
		}
	}
	return len(s) <= maxName && strings.Trim(labels[len(labels)-1], "0123456789") != ""
}

// Host returns the name, or else the IP address.
func (e Endpoint) Host() string {
	if e.Name != "" {
		return e.Name
	}
	return e.IP.String()
}

// SameHost reports whether two endpoints differ in their ports at most.
func (e Endpoint) SameHost(other Endpoint) bool { return e.Name == other.Name && e.IP == other.IP }

func (e Endpoint) String() string {
	if e.Name != "" {
		return e.Name + ":" + strconv.Itoa(int(e.Port))
	}
	return netip.AddrPortFrom(e.IP, e.Port).String()
}

// MarshalText spells e as Parse reads it.
func (e Endpoint) MarshalText() ([]byte, error) { return []byte(e.String()), nil }

// UnmarshalText is Parse.
func (e *Endpoint) UnmarshalText(text []byte) (err error) {
	*e, err = Parse(string(text))
	return err
}

// Resolver is a cache of host names. Neither method waits.
type Resolver interface {
	// Lookup returns the last address that a name had, if it has had one. The error is the last attempt's.
	Lookup(name string) (netip.Addr, error)
	// Refresh asks for a name to be resolved soon. It may be called as often as one likes.
	Refresh(name string)
}

// Resolve returns the last known address, which is not valid if there is none.
func (e Endpoint) Resolve(names Resolver) netip.AddrPort {
	ip := e.IP
	if e.Name != "" && names != nil {
		ip, _ = names.Lookup(e.Name) // an old address is better than none
	}
	return netip.AddrPortFrom(ip, e.Port)
}
