package replica

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// describeChain merges the chains of a leader's logs, which have one order but may differ in what they leave out.
// It returns nil unless every log has one.
func describeChain(self uint16, members wire.Members, logs []engine.LogStatus) *status.Chain {
	if len(logs) == 0 || slices.ContainsFunc(logs, func(l engine.LogStatus) bool { return l.Chain == nil }) {
		return nil
	}
	host := func(id uint16) uint16 {
		m, _ := members.Find(id)
		m.ID = id // a log's status may be a tick older than the membership
		return m.HostID()
	}
	c := &status.Chain{Order: []uint16{host(self)}}
	for _, log := range logs {
		for _, id := range log.Chain.Direct {
			c.Direct = append(c.Direct, host(id))
		}
	}
	slices.Sort(c.Direct)
	c.Direct = slices.Compact(c.Direct)
	for _, id := range logs[0].Chain.Order {
		if !slices.Contains(c.Direct, host(id)) {
			c.Order = append(c.Order, host(id))
		}
	}
	for i := 2; i < len(c.Order); i++ {
		hop := status.Hop{From: c.Order[i-1], To: c.Order[i]}
		for _, log := range logs {
			for _, link := range log.Chain.Bypassed {
				if host(link.To) == hop.To && !slices.Contains(c.Bypassed, hop) {
					c.Bypassed = append(c.Bypassed, hop)
				}
			}
		}
	}
	return c
}
