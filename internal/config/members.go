package config

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// PortsPerReplica is the distance between the ports of replicas on loopback.
const PortsPerReplica = 100

func byID(a, b wire.Member) int { return int(a.ID) - int(b.ID) }

// ParseID reads a replica's id.
func ParseID(s string) (uint16, error) {
	id, err := strconv.ParseUint(s, 10, 16)
	if err != nil || id == 0 {
		return 0, fmt.Errorf("%q is not a replica id, which is a number from 1 to %d", s, math.MaxUint16)
	}
	return uint16(id), nil
}

// ParseMember reads [ID=]HOST:PORT[,control=HOST:PORT]. An absent ID gives 0.
func ParseMember(s string) (m wire.Member, err error) {
	data, option, hasOption := strings.Cut(s, ",")
	if id, rest, ok := strings.Cut(data, "="); ok {
		if m.ID, err = ParseID(id); err != nil {
			return m, err
		}
		data = rest
	}
	var e address.Entry
	if e.Data, err = address.Parse(data); err != nil {
		return m, err
	}
	if e.Control = e.Data; hasOption {
		control, ok := strings.CutPrefix(strings.TrimSpace(option), "control=")
		if !ok {
			return m, fmt.Errorf("unknown option %q: a member is ID=HOST:PORT[,control=HOST:PORT]", option)
		}
		e.Control, err = address.Parse(control)
	}
	return e.Place(m, nil), err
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
	switch {
	case m.ID == 0:
		return errors.New("a member needs an id of 1 or more")
	case len(others) >= wire.MaxMembers:
		return fmt.Errorf("a cluster has at most %d members", wire.MaxMembers)
	case slices.ContainsFunc(others, func(o wire.Member) bool { return o.ID == m.ID }):
		return fmt.Errorf("two members have the id %d", m.ID)
	}
	return address.CheckPorts(address.OfAll(others), address.Of(m), logs)
}
