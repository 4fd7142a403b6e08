// Package placement decides where shards' replicas and leaders belong. Its functions are pure.
//
// Hosts have virtual nodes on a hash ring. A shard that needs a host takes the next one, clockwise,
// that has less than its share and keeps the shard's zones apart. A host that has less than its share
// takes from the fullest the shards that lie nearest before it.
//
// Otherwise a replica stays where it is. A split's child is born on its parent's hosts, and copying it
// to wherever its hash points would cost far more than the split did.
package placement

import (
	"cmp"
	"slices"
)

// State is what may be asked of a host.
type State uint8

// The states.
const (
	// Up hosts give and take replicas.
	Up State = iota
	// Silent hosts keep theirs, and get no more.
	Silent
	// Gone hosts are leaving or lost. Their replicas go to whatever hosts are free.
	Gone
)

// Host is a host on the ring. One with no Zone is a zone of its own.
type Host struct {
	ID    uint16
	Zone  string
	State State
}

// Shard is where a shard is, or will be once its move ends.
type Shard struct {
	ID    uint16
	Hosts []uint16
	// Zones has those of its voters that are placed apart from these, for having another role.
	Zones []string
	// Leader is the host that leads it, or 0.
	Leader uint16
	// Busy shards only count as load. Anchored ones move when they must, but not for balance.
	Busy, Anchored bool
}

// Move takes one replica from a host to another. With no From it adds one, and with no To it removes one.
type Move struct{ Shard, From, To uint16 }

// Plan returns the moves that bring each shard to a number of replicas and spread them evenly. There
// is at most one for a shard, and those that restore safety come first. Any of them may be left out:
// plan again until there are none.
func Plan(hosts []Host, shards []Shard, replicas int) []Move {
	p := newPlanner(hosts, shards, replicas)
	for _, mend := range []func(*group){p.resize, p.replaceGone, p.spreadZones} {
		for _, g := range p.groups {
			if !g.Busy {
				mend(g)
			}
		}
	}
	p.level()
	return p.moves
}

type node struct {
	Host
	points []uint64
	holds  []*group
}

type group struct {
	Shard
	on []*node
}

type planner struct {
	up       []*node
	groups   []*group
	replicas int
	// share is the mean load, rounded up, and perZone the most replicas of a shard that a zone needs to hold.
	share, perZone int
	moves          []Move
}

func newPlanner(hosts []Host, shards []Shard, replicas int) *planner {
	p := &planner{replicas: replicas, perZone: perZone(hosts, replicas)}
	nodes, staying := make(map[uint16]*node, len(hosts)), 0
	for _, h := range hosts {
		n := &node{Host: h}
		nodes[h.ID] = n
		if h.State == Up {
			n.points = HostPoints(h.ID)
			p.up = append(p.up, n)
		}
		if h.State != Gone {
			staying++
		}
	}
	for _, s := range shards {
		g := &group{Shard: s}
		for _, id := range s.Hosts {
			g.on = append(g.on, nodes[id])
			nodes[id].holds = append(nodes[id].holds, g)
		}
		p.groups = append(p.groups, g)
	}
	p.share = (len(shards)*replicas + staying - 1) / max(staying, 1)
	return p
}

// perZone returns 1 if there are enough zones, and else the least that leaves room for every replica.
func perZone(hosts []Host, replicas int) int {
	for limit := 1; limit < replicas; limit++ {
		room, used := 0, map[string]int{}
		for _, h := range hosts {
			if h.State != Gone && (h.Zone == "" || used[h.Zone] < limit) {
				used[h.Zone]++
				room++
			}
		}
		if room >= replicas {
			return limit
		}
	}
	return replicas
}

// neighbours counts the shard's replicas in a host's zone, but for that host's, the one on except, and
// those that must go anyway.
func (g *group) neighbours(h, except *node) (n int) {
	for _, other := range g.on {
		if other != h && other != except && other.State != Gone && h.Zone != "" && other.Zone == h.Zone {
			n++
		}
	}
	for _, zone := range g.Zones {
		if zone != "" && zone == h.Zone {
			n++
		}
	}
	return n
}

// fits reports whether a shard's replica may go from one host, or none, to another.
func (p *planner) fits(g *group, from, to *node) bool {
	return !slices.Contains(g.on, to) && g.neighbours(to, from) < p.perZone
}

// successor returns the first host clockwise that fits and has less than its share, or else the
// emptiest that fits. If the replica is needed, a crowded zone is better than no host.
func (p *planner) successor(g *group, from *node, needed bool) *node {
	var emptiest, crowded *node
	for _, h := range clockwise(g.ID, p.up) {
		switch fits := p.fits(g, from, h); {
		case fits && len(h.holds) < p.share:
			return h
		case fits && (emptiest == nil || len(h.holds) < len(emptiest.holds)):
			emptiest = h
		case needed && !slices.Contains(g.on, h) && (crowded == nil || len(h.holds) < len(crowded.holds)):
			crowded = h
		}
	}
	return cmp.Or(emptiest, crowded)
}

func (p *planner) move(g *group, from, to *node) {
	m := Move{Shard: g.ID}
	if from != nil {
		m.From = from.ID
		from.holds = slices.DeleteFunc(from.holds, func(held *group) bool { return held == g })
	}
	if to != nil {
		m.To = to.ID
		to.holds = append(to.holds, g)
	}
	g.Busy, p.moves = true, append(p.moves, m)
}

func (p *planner) resize(g *group) {
	switch {
	case len(g.on) > p.replicas:
		p.move(g, g.leastUseful(), nil)
	case len(g.on) < p.replicas:
		if to := p.successor(g, nil, true); to != nil {
			p.move(g, nil, to)
		}
	}
}

// leastUseful returns the host whose replica the shard would miss least.
func (g *group) leastUseful() *node {
	if len(g.on) == 0 {
		return &node{Host: Host{State: Silent}} // which nothing moves from
	}
	follows := func(h *node) int {
		if h.ID == g.Leader {
			return 0
		}
		return 1
	}
	return slices.MaxFunc(g.on, func(a, b *node) int {
		return cmp.Or(
			cmp.Compare(a.State, b.State),
			cmp.Compare(g.neighbours(a, nil), g.neighbours(b, nil)),
			cmp.Compare(follows(a), follows(b)),
			cmp.Compare(len(a.holds), len(b.holds)))
	})
}

func (p *planner) replaceGone(g *group) {
	if from := g.leastUseful(); from.State == Gone {
		if to := p.successor(g, from, true); to != nil {
			p.move(g, from, to)
		}
	}
}

func (p *planner) spreadZones(g *group) {
	if from := g.leastUseful(); from.State == Up && g.neighbours(from, nil) >= p.perZone {
		if to := p.successor(g, from, false); to != nil {
			p.move(g, from, to)
		}
	}
}

// level fills the emptiest host from the fullest, until no two differ by more than a replica or
// zones forbid it. Each move brings two loads closer, so it ends, and nothing moves back and forth.
func (p *planner) level() {
	byLoad := func(a, b *node) int { return cmp.Or(cmp.Compare(len(a.holds), len(b.holds)), cmp.Compare(a.ID, b.ID)) }
	givers, takers := slices.Clone(p.up), slices.Clone(p.up)
	for len(takers) > 0 {
		slices.SortFunc(givers, byLoad)
		if to := slices.MinFunc(takers, byLoad); !p.fill(to, givers) {
			takers = slices.DeleteFunc(takers, func(h *node) bool { return h == to })
		}
	}
}

// fill moves one replica to a host, and reports whether it could. givers has the fullest last.
func (p *planner) fill(to *node, givers []*node) bool {
	for _, from := range slices.Backward(givers) {
		if len(from.holds) < len(to.holds)+2 {
			break
		}
		var nearest *group
		var least uint64
		for _, g := range from.holds {
			if g.Busy || g.Anchored || !p.fits(g, from, to) {
				continue
			}
			if d := distance(g.ID, to.points); nearest == nil || d < least {
				nearest, least = g, d
			}
		}
		if nearest != nil {
			p.move(nearest, from, to)
			return true
		}
	}
	return false
}
