// Package dpdk is the kernel-bypass dataplane. Frames land in arena buffers, and
// a datagram is sent as a fresh header chained to its spans.
//
// It needs the build tag dpdk, cgo and DPDK 22.11. Without the tag, the Driver
// returns an error that says so.
package dpdk

import (
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/dataplane"
)

// ErrArguments marks a mistake in the arguments that was found before DPDK started.
var ErrArguments = errors.New("dpdk: bad arguments")

// Driver returns a Driver that uses every device named by eal, the arguments of
// DPDK's Environment Abstraction Layer. They may end in "-- --gateway ADDRESS/BITS",
// which names a router and the subnet that is reached without it.
//
// DPDK starts only once in a process, so only one call of one Driver can succeed.
func Driver(eal string) dataplane.Driver {
	return func(c dataplane.Config) ([]dataplane.Port, error) {
		o, err := parseOptions(eal)
		if err == nil {
			c.Addr, err = o.address(c.Addr)
		}
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrArguments, err)
		}
		if err := c.Check(); err != nil {
			return nil, err
		}
		ports, err := open(c, o)
		if err != nil {
			return nil, fmt.Errorf("dpdk: %w", err)
		}
		return ports, nil
	}
}
