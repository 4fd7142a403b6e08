// Package settler finishes the transactions that clients leave behind. Each host runs one, for the
// shards that it leads.
//
// It decides nothing: a transaction's home shard does. Every step may be repeated, and may race with
// the client or with another settler. What it remembers only says when to step in.
package settler

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Calls runs one op on one shard, linearizably, and gives up after a few seconds. A failed Outcome is
// a Result, not an error.
type Calls interface {
	Write(shard uint16, op wire.Op) (wire.Result, error)
	Query(shard uint16, op wire.Op) (wire.Result, error)
}

// Config is what a Settler is handed.
type Config struct {
	Calls Calls
	Now   func() time.Time
	// Map returns the host's newest map, or nil.
	Map    func() *shardmap.Map
	Logger *slog.Logger
}

const (
	pause = 500 * time.Millisecond
	// decisionPatience is how long a client has to finish what it has decided.
	decisionPatience = 2 * time.Second
)

// Settler belongs to one thread.
type Settler struct {
	cfg Config
	// seen has when each piece of work in the last round was first seen.
	seen map[work]time.Time
	// down has the shards that have not answered in this round. Each costs one timeout, not one for
	// every transaction.
	down map[uint16]error
}

// work is a prepare at a time, or a decision.
type work struct {
	shard    uint16
	id, time uint64
	decision bool
}

// New returns a Settler.
func New(cfg Config) *Settler {
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	return &Settler{cfg: cfg}
}

// Round settles what is overdue in some shards, and returns how long to pause before the next.
func (s *Settler) Round(shards []uint16) time.Duration {
	before, next := s.seen, pause
	s.seen, s.down = map[work]time.Time{}, map[uint16]error{}
	overdue := func(w work, patience time.Duration) bool {
		since, known := before[w]
		if !known {
			since = s.cfg.Now()
		}
		s.seen[w] = since
		left := patience - s.cfg.Now().Sub(since)
		if left > 0 {
			next = min(next, max(left, pause/10))
		}
		return left <= 0
	}
	for _, shard := range shards {
		state, err := s.read(shard)
		s.note(err)
		for _, p := range state.Prepared {
			if overdue(work{shard: shard, id: p.ID, time: p.Time}, time.Duration(p.Patience)*time.Millisecond) {
				s.note(s.finish(shard, p))
			}
		}
		for _, d := range state.Decisions {
			if overdue(work{shard: shard, id: d.ID, decision: true}, decisionPatience) {
				s.note(s.forget(shard, d))
			}
		}
	}
	return next
}

func (s *Settler) note(err error) {
	if err != nil {
		s.cfg.Logger.Debug("a transaction cannot be settled yet", "cause", err)
	}
}

func (s *Settler) read(shard uint16) (wire.ShardState, error) {
	result, err := s.cfg.Calls.Query(shard, wire.Op{Code: wire.OpShard})
	if err != nil {
		return wire.ShardState{}, err
	}
	if result.Outcome.Failed() {
		return wire.ShardState{}, fmt.Errorf("reading shard %d: %s", shard, result.Outcome)
	}
	state, err := wire.ParseShardState(result.Data)
	if err != nil {
		return wire.ShardState{}, err
	}
	return state, nil
}

// finish ends a prepared transaction as its home says. Asking there makes an abort final.
func (s *Settler) finish(shard uint16, p wire.Prepared) error {
	op := wire.Op{Code: wire.OpFinish, ID: p.ID, Offset: p.Time}
	// A home is deleted only once every participant has finished all that it committed.
	if p.Writes && !s.isDeleted(p.Home) {
		switch result, err := s.write(p.Home, wire.Op{Code: wire.OpInquire, ID: p.ID, Offset: p.Time}); {
		case err != nil:
			return err
		case result.Outcome == wire.Found:
			op = wire.Op{Code: wire.OpFinish, ID: p.ID, Flag: true, Offset: result.Number}
		}
	}
	_, err := s.write(shard, op)
	return err
}

// forget drops a decision once every shard has finished it. Any that had not would ask, and be told
// of an abort.
func (s *Settler) forget(home uint16, d wire.Decision) (err error) {
	for _, shard := range append([]uint16{home}, d.Participants...) {
		if s.isDeleted(shard) {
			continue
		}
		if _, failed := s.write(shard, wire.Op{Code: wire.OpFinish, ID: d.ID, Flag: true, Offset: d.Time}); failed != nil {
			err = failed
		}
	}
	if err == nil {
		_, err = s.write(home, wire.Op{Code: wire.OpForget, ID: d.ID})
	}
	return err
}

func (s *Settler) isDeleted(shard uint16) bool {
	m := s.cfg.Map()
	if m != nil && shard <= m.HighestShard {
		return m.Deleted(shard)
	}
	// Either the host's map is behind, or a faulty client has named a shard that there never was.
	if s.down[0] != nil {
		return false
	}
	result, err := s.cfg.Calls.Query(0, wire.Op{Code: wire.OpMap})
	if s.down[0] = err; err != nil {
		return false
	}
	m, err = shardmap.Decode(result.Data)
	return err == nil && shard > m.HighestShard
}

func (s *Settler) write(shard uint16, op wire.Op) (wire.Result, error) {
	if err := s.down[shard]; err != nil {
		return wire.Result{}, err
	}
	result, err := s.cfg.Calls.Write(shard, op)
	switch {
	case err != nil:
		s.down[shard] = fmt.Errorf("%s in shard %d: %w", op.Code, shard, err)
		return wire.Result{}, s.down[shard]
	case result.Outcome.Failed():
		return wire.Result{}, fmt.Errorf("%s in shard %d: %s", op.Code, shard, result.Outcome)
	}
	return result, nil
}
