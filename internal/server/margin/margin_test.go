package margin

import (
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// sound returns five voters that replica 1 leads, and a learner.
func sound() *Cluster {
	c := &Cluster{Leader: 1, Reports: map[uint16]*status.Replica{}}
	for id := uint16(1); id <= 6; id++ {
		c.Members.List = append(c.Members.List, wire.Member{ID: id, Learner: id == 6})
		r := &status.Replica{ID: id, Role: status.Follower, Logs: []status.Log{{Leader: 1, Commit: 9, Applied: 9}}, Network: &status.Network{}}
		for peer := uint16(1); peer <= 6; peer++ {
			r.Network.Links = append(r.Network.Links, status.Link{Peer: peer, Heard: true, QuietSeconds: 0.1})
		}
		c.Reports[id] = r
	}
	return c
}

func (c *Cluster) deafen(to uint16, from ...uint16) {
	for _, id := range from {
		for _, reporter := range []uint16{to, id} {
			n := c.Reports[reporter].Network
			n.Faults = append(n.Faults, status.Fault{Kind: status.Silent, From: id, To: to, Text: "a silence"})
		}
	}
}

func TestJudgements(t *testing.T) {
	for name, test := range map[string]struct {
		// Replica 5 is down in each case, so the margin is at most 1.
		spoil  func(*Cluster)
		margin int
		stop   uint16
		reason string
	}{
		"nothing else":       {func(*Cluster) {}, 1, 1, ""},
		"the one down":       {func(c *Cluster) { delete(c.Reports, 4) }, 0, 5, ""},
		"the learner":        {func(c *Cluster) { delete(c.Reports, 4) }, 0, 6, ""},
		"two down":           {func(c *Cluster) { delete(c.Reports, 4) }, 0, 2, "only 2 of 5"},
		"no leader":          {func(c *Cluster) { c.Leader = 0 }, 0, 5, "no leader"},
		"rejoining":          {func(c *Cluster) { c.Reports[4].Role = status.Rejoining }, 0, 2, "rejoining"},
		"a full disk":        {func(c *Cluster) { c.Reports[4].Problem = "full" }, 0, 2, "full"},
		"behind":             {func(c *Cluster) { c.Reports[4].Logs[0].Applied = 2 }, 1, 2, "7 entries"},
		"deaf":               {func(c *Cluster) { c.deafen(4, 3) }, 0, 1, "a silence"},
		"the deaf one":       {func(c *Cluster) { c.deafen(4, 1, 2, 3) }, 0, 4, ""},
		"quiet":              {func(c *Cluster) { c.Reports[4].Network.Links[0].QuietSeconds = 2 }, 1, 2, "4 has not lately heard replica 1"},
		"never heard":        {func(c *Cluster) { c.Reports[1].Network.Links[3].Heard = false }, 1, 2, "1 has not lately heard replica 4"},
		"the first release":  {func(c *Cluster) { c.Reports[4].Network = nil }, 1, 2, ""},
		"deaf, and released": {func(c *Cluster) { c.Reports[4].Network, c.Reports[4].Logs[0].Leader = nil, 0 }, 1, 2, "does not follow"},
	} {
		c := sound()
		delete(c.Reports, 5)
		test.spoil(c)
		err := (&Stop{ID: test.stop}).Check(c, time.Second)
		if c.Margin() != test.margin || (err == nil) != (test.reason == "") || err != nil && !strings.Contains(err.Error(), test.reason) {
			t.Errorf("%s: a margin of %d, and for replica %d: %v", name, c.Margin(), test.stop, err)
		}
	}
}

func TestAFaultIsListedOnceIfEitherEndAnswers(t *testing.T) {
	c := sound()
	c.deafen(2, 1)
	both := len(c.Faults())
	if delete(c.Reports, 2); both != 1 || len(c.Faults()) != 1 {
		t.Errorf("%d faults from both ends, and %d from one", both, len(c.Faults()))
	}
}
