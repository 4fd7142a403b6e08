package placement

import "slices"

// Lead is a shard's leader, and the other hosts that could take over now.
type Lead struct {
	Shard, Leader uint16
	Successors    []uint16
}

// Leaders returns the handovers that spread leaders evenly, at most one for a shard.
func Leaders(leads []Lead) (handovers []Move) {
	led := map[uint16]int{}
	for _, l := range leads {
		led[l.Leader]++
	}
	leads = slices.DeleteFunc(slices.Clone(leads), func(l Lead) bool { return len(l.Successors) == 0 })
	// The widest gaps close first, so that no leader goes to a host that must then give one up.
	widest := 0
	for _, n := range led {
		widest = max(widest, n)
	}
	for gap := widest; gap >= 2; gap = min(gap-1, max(gap*3/4, 2)) {
		leads = slices.DeleteFunc(leads, func(l Lead) bool {
			to := slices.MinFunc(l.Successors, func(a, b uint16) int { return led[a] - led[b] })
			if led[l.Leader]-led[to] < gap {
				return false
			}
			led[l.Leader]--
			led[to]++
			handovers = append(handovers, Move{Shard: l.Shard, From: l.Leader, To: to})
			return true
		})
	}
	return handovers
}
