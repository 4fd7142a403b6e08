package link

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// PortsOf returns the ports of some logs, given log 0's.
func PortsOf(first uint16, logs wire.Mask) (ports []uint16) {
	for ; logs != 0; logs &= logs - 1 {
		ports = append(ports, first+uint16(logs.Home()))
	}
	return ports
}

// NamePorts words a rising list of ports for a message, as in "UDP ports 7400, 7402".
func NamePorts(ports []uint16) string {
	switch last := len(ports) - 1; {
	case last == 0:
		return fmt.Sprintf("UDP port %d", ports[0])
	case last > 1 && int(ports[last]-ports[0]) == last:
		return fmt.Sprintf("UDP ports %d-%d", ports[0], ports[last])
	}
	names := make([]string, len(ports))
	for i, port := range ports {
		names[i] = strconv.Itoa(int(port))
	}
	return "UDP ports " + strings.Join(names, ", ")
}

// packetSize returns the size of the largest IP packet that the path carries, or 0 if that is not known.
func (p *Path) packetSize() int {
	const udp, ipv4, ipv6 = 8, 20, 40
	switch {
	case p.Size == 0:
		return 0
	case p.Addr.Addr().Unmap().Is4():
		return p.Size + udp + ipv4
	}
	return p.Size + udp + ipv6
}
