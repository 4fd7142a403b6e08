package dataplane

import (
	"errors"
	"fmt"
	"math"
)

const (
	maxQueues = 64
	minMTU    = 576
)

// Check returns the reason why no driver can open c, if there is one.
func (c Config) Check() error {
	switch {
	case c.Arena == nil:
		return errors.New("dataplane: no arena")
	case !c.Addr.IsValid() || c.Addr.Addr().Is4In6() || c.Addr.Addr().Zone() != "":
		return fmt.Errorf("dataplane: %v is not a plain IPv4 or IPv6 address", c.Addr.Addr())
	case c.Queues < 1 || c.Queues > maxQueues:
		return fmt.Errorf("dataplane: %d queues; there must be 1 to %d", c.Queues, maxQueues)
	case c.Lanes < 1 || c.Lanes > c.Queues:
		return fmt.Errorf("dataplane: %d lanes; there must be 1 to %d, the number of queues", c.Lanes, c.Queues)
	case c.Addr.Port() == 0 && c.Queues > 1:
		return fmt.Errorf("dataplane: %d queues need a fixed first port, not port 0", c.Queues)
	case int(c.Addr.Port())+c.Queues-1 > math.MaxUint16:
		return fmt.Errorf("dataplane: %d queues from port %d run past port 65535", c.Queues, c.Addr.Port())
	case c.MTU < minMTU:
		return fmt.Errorf("dataplane: MTU %d is below %d", c.MTU, minMTU)
	}
	if _, total := c.Arena.Usage(); total < 4*c.Lanes {
		return fmt.Errorf("dataplane: an arena of %d buffers is too small for %d lanes", total, c.Lanes)
	}
	if room := len(c.Arena.Bytes(1)); c.MTU > room {
		return fmt.Errorf("dataplane: MTU %d does not fit the arena's %d-byte buffers", c.MTU, room)
	}
	return nil
}
