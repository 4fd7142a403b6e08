package margin

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Stop is the question whether the cluster would keep serving without one replica.
//
// The absence of faults is no answer, since a silence takes some time to count as one. So the others
// must have heard each other after the question was put, and have applied what was committed by then.
// That takes more than one survey.
type Stop struct {
	ID uint16
	// committed is the leader's commit indexes, from the first survey that had a leader.
	committed []uint64
}

// Check returns nil if the replica can stop, and otherwise the reasons. The survey must have begun
// at least waited after the question was put.
func (s *Stop) Check(c *Cluster, waited time.Duration) error {
	if c.Leader == 0 {
		reasons := []string{"the cluster has no leader"}
		for _, f := range c.Faults() {
			reasons = append(reasons, f.Text)
		}
		return errors.New(strings.Join(reasons, "\n"))
	}
	if s.committed == nil {
		for _, log := range c.Reports[c.Leader].Logs {
			s.committed = append(s.committed, log.Commit)
		}
	}
	var fit []wire.Member
	var reasons []string
	for _, m := range c.Members.List {
		if m.Learner || m.ID == s.ID {
			continue
		}
		if why := s.unready(c, m.ID); why != "" {
			reasons = append(reasons, fmt.Sprintf("replica %d %s", m.ID, why))
		} else {
			fit = append(fit, m)
		}
	}
	stays := c.Leader
	if stays == s.ID {
		stays = 0
	}
	faults := c.Faults()
	left := largestGroup(fit, stays, func(a, b wire.Member) bool {
		if _, cut := status.Cut(faults, a.HostID(), b.HostID()); cut {
			return false
		}
		for _, way := range [][2]wire.Member{{a, b}, {b, a}} {
			if !c.heard(way[0], way[1], waited) {
				reasons = append(reasons, fmt.Sprintf("replica %d has not lately heard replica %d on every port", way[0].ID, way[1].ID))
				return false
			}
		}
		return true
	})
	if left >= c.quorum() {
		return nil
	}
	for _, f := range faults {
		if f.Kind == status.Silent {
			reasons = append(reasons, f.Text)
		}
	}
	summary := fmt.Sprintf("only %d of %d voters would be fit and in touch, and a quorum is %d", left, c.Members.Voters(), c.quorum())
	return errors.New(strings.Join(slices.Insert(reasons, 0, summary), "\n"))
}

// unready says why a voter could not take its share at once, or returns "".
func (s *Stop) unready(c *Cluster, id uint16) string {
	if why := c.unfit(id); why != "" {
		return why
	}
	logs := c.Reports[id].Logs
	for i, committed := range s.committed {
		switch {
		case i >= len(logs) || logs[i].Leader != c.Leader:
			return fmt.Sprintf("does not follow the leader on log %d", i)
		case logs[i].Applied < committed:
			return fmt.Sprintf("has yet to apply %d entries of log %d", committed-logs[i].Applied, i)
		}
	}
	return ""
}

// heard reports whether a member has heard another on every port within a time. The first release
// does not say, and is taken to have: that it follows the leader on every log is all that can be known.
func (c *Cluster) heard(listener, speaker wire.Member, within time.Duration) bool {
	n := c.network(listener.ID)
	return n == nil || slices.ContainsFunc(n.Links, func(l status.Link) bool {
		return l.Peer == speaker.HostID() && l.Heard && l.QuietSeconds < within.Seconds()
	})
}
