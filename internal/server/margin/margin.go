// Package margin judges, from the replicas' reports, how many voters a cluster can spare, and whether
// it can spare a given one. It only computes, on the caller's goroutine.
//
// Voters count together only if each hears each of the others on every port. Raft can serve with
// less, but may then be unable to elect the next leader.
package margin

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Cluster is what the members said in one survey.
type Cluster struct {
	Members wire.Members
	// Leader is the replica that serves, or 0.
	Leader uint16
	// Reports has those of the members that answered.
	Reports map[uint16]*status.Replica
}

// Faults returns each fault of the network once, in order of the replica that it keeps datagrams from.
func (c *Cluster) Faults() []status.Fault {
	faults := []status.Fault{}
	for _, m := range c.Members.List {
		if n := c.network(m.ID); n != nil {
			for _, f := range n.Faults {
				// A silence is reported from both ends. The end that does not hear knows best.
				if f.Kind != status.Silent || f.To == m.HostID() || !c.reportsNetwork(f.To) {
					faults = append(faults, f)
				}
			}
		}
	}
	slices.SortStableFunc(faults, func(a, b status.Fault) int { return cmp.Or(cmp.Compare(a.To, b.To), cmp.Compare(a.From, b.From)) })
	return faults
}

func (c *Cluster) network(id uint16) *status.Network {
	if r := c.Reports[id]; r != nil {
		return r.Network
	}
	return nil
}

func (c *Cluster) reportsNetwork(host uint16) bool {
	m, ok := c.Members.OnHost(host)
	return ok && c.network(m.ID) != nil
}

func (c *Cluster) quorum() int { return c.Members.Voters()/2 + 1 }

// Full returns the margin of a cluster of this size in which all is well.
func (c *Cluster) Full() int { return max(c.Members.Voters()-c.quorum(), 0) }

// Margin returns how many more voters can be lost, whichever they are.
func (c *Cluster) Margin() int {
	if c.Leader == 0 {
		return 0
	}
	faults := c.Faults()
	fit := slices.DeleteFunc(slices.Clone(c.Members.List), func(m wire.Member) bool { return m.Learner || c.unfit(m.ID) != "" })
	together := largestGroup(fit, 0, func(a, b wire.Member) bool {
		_, cut := status.Cut(faults, a.HostID(), b.HostID())
		return !cut
	})
	return max(together-c.quorum(), 0)
}

// unfit says why a voter cannot be counted on, or returns "".
func (c *Cluster) unfit(id uint16) string {
	switch r := c.Reports[id]; {
	case r == nil:
		return "does not answer"
	case r.Role != status.Leader && r.Role != status.Follower && r.Role != status.Witness:
		return "is not ready to vote: its role is " + string(r.Role)
	case r.Problem != "":
		return "has a problem: " + r.Problem
	}
	return ""
}

// largestGroup returns the size of the largest set of members in which all pairs are linked. Unless
// with is 0, the set must have that member. There are at most 2^wire.MaxMembers sets to try.
func largestGroup(members []wire.Member, with uint16, linked func(a, b wire.Member) bool) (largest int) {
	apart := make([]uint, len(members))
	for i, a := range members {
		for j, b := range members[:i] {
			if !linked(a, b) {
				apart[i] |= 1 << j
			}
		}
	}
	for set := range uint(1) << len(members) {
		whole, has := true, with == 0
		for i, m := range members {
			if set&(1<<i) != 0 {
				whole, has = whole && set&apart[i] == 0, has || m.ID == with
			}
		}
		if whole && has {
			largest = max(largest, bits.OnesCount(set))
		}
	}
	return largest
}
