package monitor

import (
	"errors"
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/status"
)

func (c *Config) host() *status.Host {
	if c.Host == nil {
		return nil
	}
	return c.Host()
}

func hostHealth(h *status.Host) error {
	var errs []error
	for i := range h.Replicas {
		if err := health(&h.Replicas[i].Replica); err != nil {
			errs = append(errs, fmt.Errorf("shard %d: %w", h.Replicas[i].Shard, err))
		}
	}
	return errors.Join(errs...)
}

// hostReadiness passes while every replica that has a vote is ready. No quorum counts on one that is
// arriving or leaving, so a move keeps both its hosts ready.
func hostReadiness(h *status.Host) error {
	if h.MapVersion == 0 {
		return errors.New("not ready: it has yet to get the map of shards")
	}
	var errs []error
	for _, shard := range h.Absent {
		errs = append(errs, fmt.Errorf("shard %d: not ready: its replica has yet to be made", shard))
	}
	for _, r := range h.Replicas {
		r.Network = h.Network
		if err := readiness(&r.Replica); err != nil && r.Voter {
			errs = append(errs, fmt.Errorf("shard %d: %w", r.Shard, err))
		}
	}
	return errors.Join(errs...)
}

// collectShards labels each replica's series with its shard. A sum would fall whenever one moved away.
func (c collector) collectShards(m sink, h *status.Host) {
	c.identity(m, h.ID, h.Durability, h.Dataplane)
	m.attention(hostReadiness(h) == nil, h.Problem != "" || slices.ContainsFunc(h.Replicas, func(r status.Held) bool { return r.Problem != "" }))
	m.gauge("map_version", "The newest map of shards that this host has.", float64(h.MapVersion))
	m.gauge("host_replicas", "Shards of which this host has a replica.", float64(len(h.Replicas)))
	for i := range h.Replicas {
		r := &h.Replicas[i].Replica
		sink{m.out, []string{"shard", label(r.Shard)}}.replica(r)
	}
	if i := slices.IndexFunc(h.Replicas, func(r status.Held) bool { return len(r.Logs) > 0 }); i >= 0 {
		m.arena(&h.Replicas[i].Replica) // they share it
	}
	if h.Network != nil {
		m.network(h.Network)
	}
	if c.cfg.Ring != nil {
		if v := c.cfg.Ring(); v != nil && v.Map != nil {
			m.ring(v)
		}
	}
}

func (m sink) ring(v *steward.View) {
	hosts := map[steward.HostState]int{steward.Expected: 0, steward.Up: 0, steward.Silent: 0, steward.Lost: 0, steward.Leaving: 0}
	for _, h := range v.Hosts {
		hosts[h.State]++
	}
	for state, n := range hosts {
		m.gauge("ring_hosts", "Hosts, as the steward sees them.", float64(n), "state", string(state))
	}
	var shards, leaderless, troubled, moves, toCopy float64
	jobs := map[shardmap.JobKind]float64{}
	for i, s := range v.Shards {
		listed := &v.Map.Shards[i]
		jobs[listed.Job.Kind]++
		shards += flag(!listed.Empty)
		leaderless += flag(!listed.Empty && s.Leader == 0)
		troubled += flag(s.Problem != "")
		if s.Move != nil {
			moves++
			toCopy += float64(max(s.Move.ToCopy-s.Move.Copied, 0))
		}
	}
	m.gauge("ring_shards", "Shards that own keys.", shards)
	m.gauge("ring_leaderless_shards", "Shards that own keys, and that no host is heard to lead.", leaderless)
	m.gauge("ring_problem_shards", "Shards that lack a leader or a host, or whose split, merge or move is held up.", troubled)
	m.gauge("ring_splits", "Splits under way.", jobs[shardmap.Splitting])
	m.gauge("ring_merges", "Merges under way.", jobs[shardmap.Draining])
	m.gauge("ring_moves", "Moves under way.", moves)
	m.gauge("ring_planned_moves", "Moves that have yet to begin.", float64(v.Planned))
	m.gauge("ring_move_remaining_bytes", "What the moves under way have yet to copy.", toCopy)
}
