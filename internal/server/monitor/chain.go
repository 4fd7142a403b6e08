package monitor

import "github.com/eyewall-io/eyewall/internal/core/status"

// chain gives no series to a cluster that has never had a chain.
func (m sink) chain(s *status.Replica) {
	if n := s.Counters.Forwarded; n > 0 {
		m.counter("forwarded_datagrams_total", "Datagrams of entries passed on in a chain.", n)
	}
	c := s.Chain
	if c == nil {
		return
	}
	for position, id := range c.Order {
		m.gauge("chain_position", "A host's place in the chain, from 0 for the leader.", float64(position), "host", label(id))
	}
	for i := 2; i < len(c.Order); i++ {
		bypassed := false
		for _, hop := range c.Bypassed {
			bypassed = bypassed || hop.To == c.Order[i]
		}
		m.gauge("chain_link_bypassed", "1 if the leader sends around a link of the chain.", flag(bypassed), "from", label(c.Order[i-1]), "to", label(c.Order[i]))
	}
	m.gauge("chain_direct_followers", "Followers that are out of the chain, and are served apart.", float64(len(c.Direct)))
}
