package address

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
)

// ErrLoopback marks a cluster that can work only while all of it is on one host.
var ErrLoopback = errors.New("no other host can reach loopback")

// CheckPorts reports why a member's ports cannot be used beside the others'.
func CheckPorts(others []Entry, e Entry, logs int) error {
	port := int(e.Data.Port)
	if port+logs-1 > math.MaxUint16 {
		return fmt.Errorf("replica %d needs %d ports from %d, one for each log, but ports end at %d", e.ID, logs, port, math.MaxUint16)
	}
	for _, o := range others {
		switch apart := port - int(o.Data.Port); {
		case o.Data.SameHost(e.Data) && max(apart, -apart) < logs:
			return fmt.Errorf("the ports of replicas %d (%s) and %d (%s) overlap: each uses %d in a row, one for each log", o.ID, o.Data, e.ID, e.Data, logs)
		case o.Control == e.Control:
			return fmt.Errorf("replicas %d and %d have the same control address, %s", o.ID, e.ID, e.Control)
		}
	}
	return nil
}

// checkReach reports two members that could not send to each other. It judges only IP addresses.
func checkReach(entries []Entry) error {
	for i, e := range entries {
		for _, o := range entries[:i] {
			a, b := o.Data.IP, e.Data.IP
			switch {
			case a.IsValid() && b.IsValid() && a.Is4() != b.Is4():
				return fmt.Errorf("replicas %d (%s) and %d (%s) mix IPv4 and IPv6, and could not reach each other", o.ID, o.Data, e.ID, e.Data)
			case a.IsValid() && b.IsValid() && a.IsLoopback() != b.IsLoopback():
				return fmt.Errorf("replicas %d (%s) and %d (%s) mix loopback with another address, and %w", o.ID, o.Data, e.ID, e.Data, ErrLoopback)
			}
		}
	}
	return nil
}

// Check reports addresses that cannot work together, with names as they last resolved. names may be nil.
func Check(entries []Entry, logs int, names Resolver) error {
	var resolved []Entry
	for _, e := range entries {
		for _, p := range [...]*Endpoint{&e.Data, &e.Control} {
			if addr := p.Resolve(names); addr.IsValid() {
				*p = Endpoint{IP: addr.Addr(), Port: p.Port}
			} else if p.Name == "localhost" {
				*p = Endpoint{IP: netip.AddrFrom4([4]byte{127, 0, 0, 1}), Port: p.Port}
			}
		}
		if !e.Valid() {
			continue
		}
		if err := CheckPorts(resolved, e, logs); err != nil {
			return err
		}
		resolved = append(resolved, e)
	}
	return checkReach(resolved)
}
