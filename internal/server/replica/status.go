package replica

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

// Status describes the host's replica of shard 0, or the host alone if it has none.
func (h *Host) Status() status.Replica {
	if r, err := h.replica(0); err == nil {
		return r.Status()
	}
	return status.Replica{
		Host: h.file.ID, Up: true, Durability: string(h.nvm.mode), Dataplane: h.dataplane, Role: status.Absent,
		Problem: h.locator.Problem(), Members: h.Cluster().Members, Logs: []status.Log{}, Lanes: h.hardware.Lanes,
		UptimeSeconds: time.Since(h.started).Seconds(), Level: wire.Level2, MaxLevel: wire.MaxLevel, Network: h.network(),
		MapVersion: h.mapVersion(),
	}
}

func (h *Host) serveStatus(ctx context.Context, _ control.None) (status.Replica, error) {
	shard := control.ShardOf(ctx)
	if shard == 0 {
		return h.Status(), nil
	}
	r, err := h.replica(shard)
	if err != nil {
		return status.Replica{}, err
	}
	return r.Status(), nil
}

// Status describes the replica.
func (r *Replica) Status() status.Replica {
	r.mu.Lock()
	s := status.Replica{
		ID: r.id, Host: r.host.file.ID, Shard: r.shard, Up: true, Durability: string(r.host.nvm.mode), Dataplane: r.host.dataplane, Role: status.Recovering,
		Problem: r.problem, Members: r.host.locator.Book().Place(r.members), Logs: []status.Log{}, Lanes: r.host.hardware.Lanes,
		UptimeSeconds: time.Since(r.host.started).Seconds(), Counters: r.counted, Level: r.level, MaxLevel: wire.MaxLevel,
		MapVersion: r.host.mapVersion(),
	}
	r.mu.Unlock()
	s.Repairs = status.Repairs{
		Blocks: r.stores.repairs.Blocks.Load(), Entries: r.repairs.entries.Load(), Rebuilds: r.repairs.rebuilds.Load(),
		Metadata:     r.repairs.metadata.Load() + r.stores.repairs.Metadata.Load(),
		BytesFetched: r.repairs.bytes.Load() + r.stores.repairs.BytesFetched.Load(),
	}
	if open, err := r.acquire(); err == nil {
		defer open.users.Done()
		describe(&s, open.engine)
		if open.rocks != nil {
			s.StoreBytes = open.rocks.Size()
		}
		s.Network = r.host.network()
		s.Problem = cmp.Or(s.Problem, describeDamage(open.rocks))
		describeClock(&s, open.engine.ClockAhead())
	}
	if problem := r.host.locator.Problem(); problem != "" {
		s.Problem = strings.TrimSuffix(problem+"; "+s.Problem, "; ")
	}
	if r.rebuilding.Load() {
		s.Role = status.Rebuilding
	}
	return s
}

func describe(s *status.Replica, e *engine.Engine) {
	now := e.Status()
	s.Leader, s.Serving, s.Members, s.Level = e.Leader(), e.Serving(), e.Members(), e.Level()
	s.FlashlogBytes, s.ArenaBuffers, s.ArenaFree = now.FlashlogBytes, now.Buffers, now.FreeBuffers
	s.Counters.Add(&now.Counters)
	s.Caches, s.Feed = now.Caches, describeFeed(e)
	s.Chain = describeChain(s.ID, s.Members, now.Logs)
	s.Repairs.Metadata += uint64(now.Mended)
	counts := e.Applier().Stats().Counts
	s.ExpiredKeys = e.Applier().Stats().Swept
	s.Executed = status.Executed{Puts: counts.Puts, Appends: counts.Appends, Replicates: counts.Replicates}

	rejoining := false
	for _, log := range now.Logs {
		report := status.Log{
			Term: log.Term, Leader: log.Leader, First: log.First, Last: log.Last, Commit: log.Commit,
			Applied: log.Executed, Undrained: log.Undrained, Damaged: log.Damaged,
		}
		for _, f := range log.Followers {
			report.Followers = append(report.Followers, status.Progress{ID: f.ID, Lag: log.Last - min(f.Match, log.Last)})
		}
		s.Logs = append(s.Logs, report)
		s.Repairs.Entries += log.Mended
		s.Repairs.BytesFetched += log.Fetched
		rejoining = rejoining || log.Rejoining
	}
	self, _ := s.Members.Find(s.ID)
	switch {
	case s.Serving:
		s.Role = status.Leader
	case rejoining:
		s.Role = status.Rejoining
	case e.IsWitness() && self.Stores():
		s.Role = status.Rebuilding
	case self.Role == wire.Reader:
		s.Role = status.Reader
	case !s.Members.Votes(s.ID):
		s.Role = status.Learner
	case e.IsWitness():
		s.Role = status.Witness
	default:
		s.Role = status.Follower
	}
	switch {
	case cannotRejoin(&now):
		s.Problem = consensus.ErrCannotRejoin.Error() + "; " + cannotRejoinAdvice
	case now.Stall != nil:
		s.Problem = "the disk is not taking the log: " + now.Stall.Error()
	case e.FullWitness() != 0 && s.Serving:
		s.Problem = fmt.Sprintf("writes wait, because witness %d is full of entries that a voter with a store lacks: start that voter, or replace it", e.FullWitness())
	case e.IsWitness() && s.Leader == s.ID:
		s.Problem = "it has been elected, but as a witness it cannot serve: it waits for a voter with a store to catch up and take over"
	case e.IsWitness() && !self.Stores() && slices.ContainsFunc(now.Logs, func(log engine.LogStatus) bool { return log.Wants != 0 && log.Offer == nil }):
		s.Problem = "it is too far behind to follow, and keeps its log until every voter with a store is known to have that"
	case rejoining && s.Problem == "":
		s.Problem = "it has lost state, and will vote again once every other voter has answered and it has caught up"
	}
}
