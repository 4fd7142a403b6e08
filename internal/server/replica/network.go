package replica

import (
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// logNetworkEvery also bounds what a path that keeps failing and mending can add to the log.
const logNetworkEvery = time.Second

// network returns what the host's probes have shown, or nil before its ports are open.
func (h *Host) network() *status.Network {
	if links := h.hardware.Links(); links != nil {
		return links.Report(time.Now())
	}
	return nil
}

// logNetwork logs each fault of the network as it begins, changes and ends, until the host stops.
func (h *Host) logNetwork() {
	var known []status.Fault
	for wait.For(h.ctx, logNetworkEvery) {
		n := h.network()
		if n == nil {
			continue
		}
		for _, f := range n.Faults {
			if old, ok := findFault(known, &f); !ok || !slices.Equal(old.Ports, f.Ports) || old.Bytes != f.Bytes {
				h.log.Warn(f.Text)
			}
		}
		for _, old := range known {
			if _, ok := findFault(n.Faults, &old); !ok {
				h.log.Info(fmt.Sprintf("the path from replica %d to replica %d is no longer reported as %s", old.From, old.To, old.Kind))
			}
		}
		known = n.Faults
	}
}

func findFault(faults []status.Fault, like *status.Fault) (status.Fault, bool) {
	for _, f := range faults {
		if f.Kind == like.Kind && f.From == like.From && f.To == like.To {
			return f, true
		}
	}
	return status.Fault{}, false
}
