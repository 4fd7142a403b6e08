package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/census"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/ring"
)

// maxShardsShown is how many shards the text lists. Beyond that it lists only those that are doing something.
const maxShardsShown = 32

// ringStatus is what a cluster with a map adds to its status. Its ids are those of hosts.
type ringStatus struct {
	MapVersion uint64        `json:"map_version"`
	Hosts      []hostStatus  `json:"hosts"`
	Shards     []shardStatus `json:"shards"`
	Planned    int           `json:"planned_moves"`
}

type hostStatus struct {
	hostRow
	Up            bool       `json:"up"`
	Durability    string     `json:"durability"`
	Dataplane     string     `json:"dataplane"`
	UptimeSeconds float64    `json:"uptime_seconds"`
	MaxLevel      wire.Level `json:"max_level"`
	// These are sums over the replicas that it holds now.
	FlashlogBytes int64           `json:"flashlog_bytes"`
	Repairs       status.Repairs  `json:"repairs"`
	Counters      status.Counters `json:"counters"`
}

type shardStatus struct {
	shardRow
	Generation uint32          `json:"generation"`
	Doing      string          `json:"doing,omitempty"`
	Margin     int             `json:"margin"`
	Executed   status.Executed `json:"executed"`
	Members    []shardMember   `json:"members"`
	Chain      *status.Chain   `json:"chain,omitempty"`
	Caches     *cacheStatus    `json:"caches,omitempty"`
	Feed       *status.Feed    `json:"feed,omitempty"`
}

type shardMember struct {
	Host  uint16      `json:"host"`
	Votes bool        `json:"votes"`
	Role  status.Role `json:"role"`
	Lag   uint64      `json:"lag"`
}

// stewardView returns what only the steward knows: its plans, and the moves' progress. It is empty while shard 0 is down.
func (o *operator) stewardView(ctx context.Context, c *census.Census) *steward.View {
	if leader := c.Host(c.Shards[0].Live.Leader); leader != nil {
		ctx, cancel := context.WithTimeout(ctx, min(o.timeout, stragglerWait))
		defer cancel()
		if v, err := control.Get[*steward.View](ctx, o.control, leader.Member, ring.Route); err == nil && v != nil {
			return v
		}
	}
	return new(steward.View)
}

// addRing goes by the hosts for all that they know themselves, since the steward's view is a round old.
func (s *clusterStatus) addRing(c *census.Census, plans *steward.View) {
	s.ringStatus = &ringStatus{MapVersion: c.Map.Version, Planned: plans.Planned}
	s.Level, s.Faults, s.Warnings = max(s.Level, wire.Level2), c.Faults(), []string{}
	s.addShards(c, plans)
	for i := range c.Hosts {
		h := &c.Hosts[i]
		row := s.describeHost(h, plans)
		if s.Hosts = append(s.Hosts, row); h.Err != nil && row.State != steward.Expected {
			s.Warnings = append(s.Warnings, h.Err.Error())
		} else if h.Report != nil && h.Report.Problem != "" {
			s.Warnings = append(s.Warnings, fmt.Sprintf("host %d: %s", h.ID, h.Report.Problem))
		}
	}
	for _, f := range s.Faults {
		s.Warnings = append(s.Warnings, f.Text)
	}
	s.Warnings = append(s.Warnings, shardWarnings(c)...)
}

func (s *clusterStatus) addShards(c *census.Census, plans *steward.View) {
	now, planned, live := &steward.View{Map: c.Map}, map[uint16]steward.ShardView{}, map[uint16]census.Shard{}
	for _, v := range plans.Shards {
		planned[v.ID] = v
	}
	for _, shard := range c.Shards {
		v := planned[shard.ID]
		if v.Leader == 0 {
			v.Problem = "" // the warnings say so, if it still has none
		}
		v.ID, v.Leader, v.Voters = shard.ID, shard.Live.Leader, nil
		for _, m := range shard.Live.Members.List {
			if !m.Learner {
				v.Voters = append(v.Voters, m.ID)
			} else if v.Move == nil && m.Joining() {
				v.Move = &steward.MoveView{From: m.Replaces, To: m.ID}
			}
		}
		now.Shards, live[shard.ID] = append(now.Shards, v), shard
	}
	s.Margin = wire.MaxMembers
	for _, row := range shardRows(now) {
		shard := live[row.ID]
		described := shardStatus{shardRow: row, Generation: shard.Generation, Doing: row.doing, Margin: shard.Live.Margin()}
		for _, m := range shard.Live.Members.List {
			member := shardMember{Host: m.ID, Votes: !m.Learner, Role: "down", Lag: shard.Lag(m.ID)}
			if r := shard.Live.Reports[m.ID]; r != nil {
				if member.Role = r.Role; m.ID == row.Leader {
					described.Executed, described.Chain, described.Caches, described.Feed = r.Executed, r.Chain, cachesOf(r), r.Feed
				}
			} else if h := c.Host(m.ID); h != nil && h.Report != nil {
				member.Role = status.Absent
			}
			described.Members = append(described.Members, member)
		}
		s.Shards, s.Margin = append(s.Shards, described), min(s.Margin, described.Margin)
	}
}

func (s *clusterStatus) describeHost(h *census.Host, plans *steward.View) hostStatus {
	seen, _ := hostIn(plans, h.ID)
	row := hostStatus{hostRow: hostRow{HostView: steward.HostView{ID: h.ID, State: steward.Up}, Address: h.Address(), Control: h.ControlAddress(), Zone: h.Zone, Role: h.Role}}
	switch {
	case h.Leaving:
		row.State = steward.Leaving
	case h.Report != nil:
	case seen.State == steward.Lost, seen.State == steward.Expected:
		row.State, row.SilentSeconds = seen.State, seen.SilentSeconds
	default:
		row.State, row.SilentSeconds = steward.Silent, seen.SilentSeconds
	}
	for i := range s.Shards {
		if slices.ContainsFunc(s.Shards[i].Members, func(m shardMember) bool { return m.Host == h.ID }) {
			row.Replicas++
		}
		if s.Shards[i].Leader == h.ID {
			row.Leaders++
		}
	}
	if r := h.Report; r != nil {
		row.Up, row.Durability, row.Dataplane, row.UptimeSeconds, row.MaxLevel = true, r.Durability, r.Dataplane, r.UptimeSeconds, r.MaxLevel
		for i := range r.Replicas {
			row.FlashlogBytes += r.Replicas[i].FlashlogBytes
			row.Repairs.Add(r.Replicas[i].Repairs)
			row.Counters.Add(&r.Replicas[i].Counters)
		}
	}
	return row
}

func shardWarnings(c *census.Census) []string {
	var found complaints
	for _, s := range c.Shards {
		if s.Empty {
			continue
		}
		switch left := s.Live.Margin(); {
		case s.Live.Leader == 0:
			found.add(s.ID, "no leader, and not serving")
		case left == s.Live.Full():
		case left == 0:
			found.add(s.ID, "no margin: the loss of one more voter can stop it")
		default:
			found.add(s.ID, fmt.Sprintf("can lose only %s more, not %d", counted(left, "voter"), s.Live.Full()))
		}
		for _, m := range s.Live.Members.List {
			if r := s.Live.Reports[m.ID]; r != nil && r.Problem != "" && r.Problem != c.Host(m.ID).Report.Problem {
				found.add(s.ID, fmt.Sprintf("on host %d: %s", m.ID, r.Problem))
			}
		}
	}
	return found.lines()
}

func (s *clusterStatus) printRing(w io.Writer) error {
	var rows []shardRow
	served := 0
	for _, shard := range s.Shards {
		if shard.Leader != 0 {
			served++
		}
		if len(s.Shards) <= maxShardsShown || shard.Leader == 0 || shard.Doing != "" {
			rows = append(rows, shard.shardRow)
		}
	}
	if served == len(s.Shards) {
		fmt.Fprintf(w, "Cluster %s serves %s on %s.\n\n", s.Cluster, counted(served, "shard"), counted(len(s.Hosts), "host"))
	} else {
		fmt.Fprintf(w, "Cluster %s serves only %d of its %s.\n\n", s.Cluster, served, counted(len(s.Shards), "shard"))
	}
	table := newTable(w)
	fmt.Fprintln(table, "HOST\tADDRESS\tZONE\tROLE\tSTATE\tREPLICAS\tLEADERS\tDURABILITY\tDATAPLANE\tFLASHLOG\tREPAIRS\tUPTIME\tMAX-LEVEL")
	for _, h := range s.Hosts {
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%d\t%d\t", h.ID, h.Address, cmp.Or(h.Zone, "-"), h.Role, h.State, h.Replicas, h.Leaders)
		if r := h.Repairs; h.Up {
			fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%v\t%d\n", h.Durability, h.Dataplane, roughSize(h.FlashlogBytes),
				r.Blocks+r.Entries+r.Metadata+r.Rebuilds, time.Duration(h.UptimeSeconds)*time.Second, h.MaxLevel)
		} else {
			fmt.Fprintln(table, "-\t-\t-\t-\t-\t-")
		}
	}
	err := table.Flush()
	if len(rows) > 0 {
		fmt.Fprintln(w)
		err = cmp.Or(err, printShards(w, rows))
	}
	notes := slices.Concat(s.Chains, s.CacheLines, s.FeedLines, s.Warnings)
	if s.Planned > 0 {
		notes = append(notes, counted(s.Planned, "move")+" yet to begin.")
	}
	if rest := len(s.Shards) - len(rows); rest > 0 {
		notes = append(notes, fmt.Sprintf("\"eyewall shard list\" shows the %s that serve and are at rest.", counted(rest, "shard")))
	}
	if len(notes) > 0 {
		fmt.Fprintln(w)
	}
	for _, note := range notes {
		fmt.Fprintln(w, note)
	}
	return err
}
