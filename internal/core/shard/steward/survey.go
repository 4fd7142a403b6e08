package steward

import (
	"maps"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
)

// contacts has what the steward remembers of its visits to each host.
type contacts map[uint16]contact

type contact struct {
	// mapVersion is the one that the host last said it has.
	mapVersion uint64
	// silentSince is zero while it answers. It begins again with each steward, which errs towards waiting.
	silentSince, triedAt time.Time
}

// survey is what one visit to the hosts found.
type survey struct {
	// visited is the version of the map that they were given.
	visited uint64
	// reports has the hosts that answered, and silence how long each of the others has not.
	reports map[uint16]*shardmap.Report
	silence map[uint16]time.Duration
	// leaders is by shard.
	leaders map[uint16]leader
	// inStep has the hosts with a replica that keeps up with its leader, whether they answered or not.
	inStep map[uint16]bool
}

type leader struct {
	host uint16
	*shardmap.Leading
}

// visit gives the hosts the map, and collects their reports.
func (c contacts) visit(cfg Config, latest stored) survey {
	maps.DeleteFunc(c, func(id uint16, _ contact) bool { return latest.Host(id) == nil })
	var visits []Visit
	for _, h := range latest.Hosts {
		known := c[h.ID]
		// A silent host costs a timeout, which the quick rounds of a split or a merge must not pay.
		if !known.silentSince.IsZero() && cfg.Now().Sub(known.triedAt) < cfg.Timing.Rest {
			continue
		}
		v := Visit{Host: h}
		if known.mapVersion < latest.Version {
			v.Map = latest.encoded
		}
		visits = append(visits, v)
	}
	s := survey{visited: latest.Version, reports: map[uint16]*shardmap.Report{}, silence: map[uint16]time.Duration{}, leaders: map[uint16]leader{}}
	reports := cfg.Hosts.Visit(visits)
	now := cfg.Now()
	for i, report := range reports {
		id := visits[i].Host.ID
		known := c[id]
		if known.triedAt = now; report != nil && report.Host == id {
			known.mapVersion, known.silentSince = report.MapVersion, time.Time{}
			s.take(report)
		} else if known.silentSince.IsZero() {
			known.silentSince = now
		}
		c[id] = known
	}
	s.findInStep()
	c.timeSilence(&s, latest.Map, now)
	return s
}

func (s *survey) take(report *shardmap.Report) {
	s.reports[report.Host] = report
	for _, r := range report.Replicas {
		if known, led := s.leaders[r.Shard]; r.Leading != nil && (!led || r.Leading.Term > known.Term) {
			s.leaders[r.Shard] = leader{report.Host, r.Leading}
		}
	}
}

func (s *survey) findInStep() {
	s.inStep = map[uint16]bool{}
	for _, l := range s.leaders {
		for _, m := range l.Members.List {
			if slices.Contains(l.InStep, m.ID) {
				s.inStep[m.HostID()] = true
			}
		}
	}
}

// timeSilence counts silence only while a majority answers. Otherwise it may be the steward that is
// cut off. A silent host that holds nothing has no say, or losses that have been mended would add up.
func (c contacts) timeSilence(s *survey, m *shardmap.Map, now time.Time) {
	held, missing := holdings(m), 0
	for _, h := range m.Hosts {
		if s.reports[h.ID] == nil && held[h.ID] > 0 {
			missing++
		}
	}
	for id, known := range c {
		if s.reports[id] != nil {
			continue
		}
		if len(s.reports) <= missing {
			known.silentSince = now
			c[id] = known
		}
		s.silence[id] = max(known.triedAt.Sub(known.silentSince), 0)
	}
}
