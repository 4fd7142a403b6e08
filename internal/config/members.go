package config

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// PortsPerReplica is the distance between the ports of replicas on loopback.
const PortsPerReplica = 100

func byID(a, b wire.Member) int { return int(a.ID) - int(b.ID) }

func parseAddr(s string) (netip.AddrPort, error) {
	addr, err := netip.ParseAddrPort(strings.TrimSpace(s))
	switch {
	case s == "":
		return addr, errors.New("the address is missing; it is an IPv4 address and port, such as 10.0.0.1:7400")
	case err != nil || !addr.Addr().Is4():
		return addr, fmt.Errorf("%q is not an IPv4 address and port, such as 10.0.0.1:7400", s)
	case addr.Port() == 0 || addr.Addr().IsUnspecified() || addr.Addr().IsMulticast():
		return addr, fmt.Errorf("%s is not an address at which others can reach a replica", addr)
	}
	return addr, nil
}

// ParseID reads a replica's id.
func ParseID(s string) (uint16, error) {
	id, err := strconv.ParseUint(s, 10, 16)
	if err != nil || id == 0 {
		return 0, fmt.Errorf("%q is not a replica id, which is a number from 1 to %d", s, math.MaxUint16)
	}
	return uint16(id), nil
}

// ParseMember reads [ID=]IP:PORT[,control=IP:PORT]. An absent ID gives 0.
func ParseMember(s string) (m wire.Member, err error) {
	address, option, hasOption := strings.Cut(s, ",")
	if id, rest, ok := strings.Cut(address, "="); ok {
		if m.ID, err = ParseID(id); err != nil {
			return m, err
		}
		address = rest
	}
	if m.Addr, err = parseAddr(address); err != nil {
		return m, err
	}
	m.Control = m.Addr
	if !hasOption {
		return m, nil
	}
	control, ok := strings.CutPrefix(strings.TrimSpace(option), "control=")
	if !ok {
		return m, fmt.Errorf("unknown option %q: a member is ID=IP:PORT[,control=IP:PORT]", option)
	}
	m.Control, err = parseAddr(control)
	return m, err
}

// Loopback returns the members of a cluster on this machine.
func Loopback(replicas, basePort int) ([]wire.Member, error) {
	if replicas < 1 || replicas > wire.MaxMembers {
		return nil, fmt.Errorf("a cluster has 1 to %d replicas, not %d", wire.MaxMembers, replicas)
	}
	if highest := math.MaxUint16 + 1 - replicas*PortsPerReplica; basePort < 1 || basePort > highest {
		return nil, fmt.Errorf("the base port is %d, but must be from 1 to %d", basePort, highest)
	}
	members := make([]wire.Member, replicas)
	for i := range members {
		addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), uint16(basePort+i*PortsPerReplica))
		members[i] = wire.Member{ID: uint16(i + 1), Addr: addr, Control: addr}
	}
	return members, nil
}

// CheckNewMember reports why m cannot be listed beside others.
func CheckNewMember(others []wire.Member, m wire.Member, logs int) error {
	port := int(m.Addr.Port())
	switch {
	case m.ID == 0:
		return errors.New("a member needs an id of 1 or more")
	case len(others) >= wire.MaxMembers:
		return fmt.Errorf("a cluster has at most %d members", wire.MaxMembers)
	case port+logs-1 > math.MaxUint16:
		return fmt.Errorf("replica %d needs %d ports from %d, one for each log, but ports end at %d", m.ID, logs, port, math.MaxUint16)
	}
	for _, o := range others {
		apart := port - int(o.Addr.Port())
		switch {
		case o.ID == m.ID:
			return fmt.Errorf("two members have the id %d", m.ID)
		case o.Addr.Addr() == m.Addr.Addr() && max(apart, -apart) < logs:
			return fmt.Errorf("the ports of replicas %d (%s) and %d (%s) overlap: each uses %d in a row, one for each log", o.ID, o.Addr, m.ID, m.Addr, logs)
		case o.Control == m.Control:
			return fmt.Errorf("replicas %d and %d have the same control address, %s", o.ID, m.ID, m.Control)
		}
	}
	return nil
}
