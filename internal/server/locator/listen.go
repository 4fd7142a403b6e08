package locator

import (
	"fmt"
	"net/netip"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
)

// Listening is where a host's ports are bound.
type Listening struct{ Data, Control netip.AddrPort }

// plan returns where to listen for an entry. A host that does not have its address listens on all:
// it may be behind a translator, or have been moved while it was down.
func (l *Locator) plan(e address.Entry) Listening {
	given := l.cfg.Listen
	choose := func(p address.Endpoint, takesGiven bool) netip.AddrPort {
		switch addr := p.Resolve(l.names); {
		case given.IsValid() && (takesGiven || given.IsUnspecified()):
			return netip.AddrPortFrom(given, p.Port)
		case config.IsLocal(addr.Addr()) && !l.isAlias(p):
			return addr
		}
		return netip.AddrPortFrom(netip.IPv6Unspecified(), p.Port)
	}
	at := Listening{Data: choose(e.Data, true), Control: choose(e.Control, e.Control.SameHost(e.Data))}
	if l.cfg.DPDK && (!given.IsValid() || given.IsUnspecified()) {
		at.Data = e.Data.Resolve(l.names) // DPDK claims an address that the kernel does not have
	}
	return at
}

// isAlias reports a name that means loopback only here, as many systems have it of a host's own name.
func (l *Locator) isAlias(p address.Endpoint) bool {
	if p.Name == "" || !p.Resolve(l.names).Addr().IsLoopback() {
		return false
	}
	for _, e := range l.entries() {
		if ip := e.Data.Resolve(l.names).Addr(); ip.IsValid() && !ip.IsLoopback() {
			return true
		}
	}
	return false
}

// checkListen refuses a given address that this host does not have, or from which no peer can be reached.
func (l *Locator) checkListen(self address.Entry) error {
	given, own := l.cfg.Listen, self.Data.IP
	switch {
	case l.cfg.DPDK && !address.Usable(l.at.Data):
		return fmt.Errorf("DPDK needs its address to start: %w", l.Book().Unresolved(self.ID))
	case l.cfg.DPDK || !given.IsValid() || given == netip.IPv6Unspecified():
	case !config.IsLocal(given):
		return fmt.Errorf("%w: this host does not have the address %v to listen on", ErrAddresses, given)
	case own.IsValid() && own.Is4() != given.Is4():
		return fmt.Errorf("%w: replica %d is at %v, and cannot listen on %v, since that mixes IPv4 and IPv6; :: takes both", ErrAddresses, self.ID, self.Data, given)
	case own.IsValid() && given.IsLoopback() && !own.IsLoopback():
		return fmt.Errorf("%w: replica %d is at %v, and no other host can reach it on %v", ErrAddresses, self.ID, self.Data, given)
	}
	return nil
}

// stale reports whether a port that is bound must be bound anew for a plan. An address that is only
// missing for now is no reason: the socket works again once the address is back.
func stale(bound, planned netip.AddrPort) bool {
	return bound.Port() != planned.Port() ||
		bound.Addr() != planned.Addr() && !bound.Addr().IsUnspecified() && !planned.Addr().IsUnspecified()
}

// lost reports whether a port is bound to an address that this host no longer has.
func lost(bound netip.AddrPort) bool {
	return !bound.Addr().IsUnspecified() && !config.IsLocal(bound.Addr())
}
