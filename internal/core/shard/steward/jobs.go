package steward

import (
	"errors"
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// advanceJobs takes the next step of each split and merge. One that fails does not hold up the others.
func (r *round) advanceJobs() error {
	if err := r.stampLatecomers(); err != nil {
		return err
	}
	for _, listed := range r.latest.Shards {
		s := r.latest.Shard(listed.ID) // an earlier job may have stored a newer map
		if s == nil {
			continue
		}
		var err error
		switch s.Job.Kind {
		case shardmap.Splitting:
			r.watch()
			err = r.split(s)
		case shardmap.Draining:
			r.watch()
			err = r.merge(r.latest.Shard(s.Job.With), s)
		case shardmap.Lingering:
			err = r.bury(s)
		}
		if errors.Is(err, errOvertaken) {
			return err
		} else if err != nil {
			r.problems[s.ID] = err.Error()
		}
	}
	return nil
}

// needLeaders spares a round the timeouts of calls to shards that cannot answer.
func (r *round) needLeaders(shards ...uint16) error {
	for _, id := range shards {
		if _, led := r.leaders[id]; !led {
			return fmt.Errorf("shard %d has no leader", id)
		}
	}
	return nil
}

// yieldTries is how often a yield is tried in a row. Transactions in its way are usually gone by the
// next try, since the shard holds off new ones meanwhile.
const yieldTries = 20

// yield makes a shard stop serving a range, and returns its state. That has no handoff if the yield was
// out of date.
func (r *round) yield(giver uint16, h wire.Handoff) (wire.ShardState, error) {
	for range yieldTries {
		outcome, err := r.keeper.step(giver, wire.Op{Code: wire.OpYield, Value: h.Append(nil)})
		if err != nil {
			return wire.ShardState{}, err
		}
		if outcome != wire.Locked {
			return r.keeper.shard(giver)
		}
	}
	r.hurry()
	return wire.ShardState{}, errors.New("waiting for the transactions in its range to finish")
}

// shed deletes what a shard yielded in a generation, unless that has been done.
func (r *round) shed(giver uint16, generation uint32) error {
	outcome, err := r.keeper.step(giver, wire.Op{Code: wire.OpShed, Epoch: uint64(generation)})
	if err == nil && outcome == wire.Locked {
		return errors.New("waiting to delete what it has yielded")
	}
	return err
}

// bury deletes a shard that has been merged away, once nobody can need it.
func (r *round) bury(s *shardmap.Shard) error {
	if !r.waited(s.ID, lingerRests) {
		return nil
	}
	if err := r.needLeaders(s.ID); err != nil {
		return err
	}
	state, err := r.keeper.shard(s.ID)
	if err != nil {
		return err
	}
	if !state.Retired || state.Handoff != nil || len(state.Prepared)+len(state.Decisions) > 0 {
		return errors.New("waiting for the transactions that it decided to finish")
	}
	if holds, err := r.keeper.holdsFeed(s.ID); holds || err != nil {
		return err
	}
	delete(r.waiting, s.ID)
	delete(r.cursors, s.ID)
	delete(r.handedOver, s.ID)
	delete(r.sizes.known, s.ID)
	return r.edit(func(m *shardmap.Map) {
		m.Shards = slices.DeleteFunc(m.Shards, func(other shardmap.Shard) bool { return other.ID == s.ID })
	})
}
