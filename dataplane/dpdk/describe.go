//go:build dpdk

package dpdk

import "fmt"

// Devices says, for the self-test, how each device was set up.
func (p *port) Devices() (lines []string) {
	for i := range p.devices {
		d := &p.devices[i]
		line := d.name + " has 1 queue"
		if d.queues > 1 {
			line = fmt.Sprintf("%s has %d queues", d.name, d.queues)
		}
		switch {
		case d.pinned:
			line += ", with a flow rule for each log"
		case d.unpinned != "":
			line += fmt.Sprintf(", and refuses flow rules (%s), so lanes hand datagrams over", d.unpinned)
		}
		lines = append(lines, line)
	}
	return lines
}
