package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// A command such as an increment must read the store when it executes. If that read meets damage,
// no patch can help, because the patch's cut would come later in the log. The replica instead asks
// its peers to recall what they read for the same command.

const (
	recallRoute = "/v1/recall"
	// recallTimeout is how long execution waits for peers that are down or behind.
	recallTimeout = 30 * time.Second
	recallPause   = 10 * time.Millisecond
	// declareDelay gives a healthy peer time to answer before one that needs a checkpoint declares the
	// read damaged.
	declareDelay = 100 * time.Millisecond
	maxDeclared  = 64 << 10
)

var errNoGoodCopy = fmt.Errorf("no replica has a good copy: %w", host.ErrDamaged)

// recallRequest is the body of POST /v1/recall. It names one of execution's reads.
type recallRequest struct {
	Log     int    `json:"log"`
	Index   uint64 `json:"index"`
	Ordinal int    `json:"ordinal"`
}

// recalled is what a replica remembers of a read.
type recalled struct {
	Outcome recallOutcome `json:"outcome"`
	Value   []byte        `json:"value,omitempty"`
	// Replayed says that the replica may have executed the entry before, when it could still read.
	Replayed bool `json:"replayed,omitempty"`
}

type recallOutcome string

const (
	recallFound     recallOutcome = "found"
	recallAbsent    recallOutcome = "absent"
	recallDamaged   recallOutcome = "damaged"
	recallForgotten recallOutcome = "forgotten"
	recallPending   recallOutcome = "pending" // the peer is behind, or did not answer
)

// recalls outlives runs, so that a replica gives the same answer about a read after its engine
// reopens.
type recalls struct {
	mu sync.Mutex
	// earlier is how far earlier runs, or processes, may have executed each log.
	earlier []uint64
	// declared is the reads that this replica called damaged before it had executed them. It must fail
	// them when it gets there, because a peer may have done so on its word.
	declared map[recallRequest]bool
}

// begin must be called before a run's lanes start.
func (c *recalls) begin(e *engine.Engine) {
	c.mu.Lock()
	defer c.mu.Unlock()
	logs := e.Status().Logs
	if c.earlier == nil {
		c.declared = map[recallRequest]bool{}
		for _, log := range logs {
			c.earlier = append(c.earlier, log.Last) // the stored commit index may lag, so any entry may have executed
		}
	}
	maps.DeleteFunc(c.declared, func(req recallRequest, _ bool) bool { return req.Index <= logs[req.Log].Executed })
	for req := range c.declared {
		e.Applier().DeclareDamaged(req.Log, req.Index, req.Ordinal)
	}
}

func (c *recalls) end(last *engine.Status) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, log := range last.Logs {
		c.earlier[i] = max(c.earlier[i], log.Executed)
	}
}

func (c *recalls) replayed(req recallRequest) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return req.Index <= c.earlier[req.Log]
}

func (c *recalls) declareDamaged(e *engine.Engine, req recallRequest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.declared) < maxDeclared {
		c.declared[req] = true
		e.Applier().DeclareDamaged(req.Log, req.Index, req.Ordinal)
	}
}

func (r *Replica) supplyRecalled(ctx context.Context, open *run, req recallRequest) (answer recalled, _ error) {
	if r.failed.has(req) {
		return recalled{Outcome: recallDamaged}, nil
	}
	asked := time.Now()
	wait.Until(ctx, askTimeout/2, func() bool {
		value, found, err := open.engine.Applier().Recalled(req.Log, req.Index, req.Ordinal)
		switch {
		case err == nil && found:
			answer = recalled{Outcome: recallFound, Value: value}
		case err == nil:
			answer.Outcome = recallAbsent
		case errors.Is(err, host.ErrDamaged):
			answer = recalled{Outcome: recallDamaged, Replayed: r.recalls.replayed(req)}
		case errors.Is(err, apply.ErrNotYet):
			answer.Outcome = recallPending
			// This replica needs a checkpoint, which the asker cannot make while it waits for this answer.
			// Break the deadlock by agreeing to fail the read.
			if time.Since(asked) > declareDelay && ctx.Err() == nil && open.needsCheckpoint() {
				r.recalls.declareDamaged(open.engine, req)
			}
		default:
			answer.Outcome = recallForgotten
		}
		return answer.Outcome != recallPending
	})
	return answer, nil
}

// recall asks the other members what they read where execution here met damage. It fails the command
// only if every one of them does, or the stores would differ. If all are replaying, it refuses even
// that: the command may have succeeded, and been acknowledged, before the damage.
func (r *Replica) recall(open *run, req recallRequest) (value []byte, found bool, err error) {
	if r.failed.has(req) {
		return nil, false, errNoGoodCopy
	}
	ctx, cancel := context.WithTimeout(open.ctx, recallTimeout)
	defer cancel()
	for {
		peers := r.others()
		answers := make(chan recalled, len(peers))
		for _, peer := range peers {
			go func() { answers <- r.askRecalled(ctx, peer, req) }()
		}
		outcomes, replayed := make(map[recallOutcome]int), r.recalls.replayed(req)
		for range peers {
			answer := <-answers
			if answer.Outcome == recallFound || answer.Outcome == recallAbsent {
				r.repairs.bytes.Add(uint64(len(answer.Value)))
				return answer.Value, answer.Outcome == recallFound, nil
			}
			outcomes[answer.Outcome]++
			replayed = replayed && answer.Replayed
		}
		switch {
		case outcomes[recallDamaged] == len(peers) && replayed:
			return nil, false, errors.New("no replica has a good copy, and the command may already have succeeded; " +
				"put a good copy of the file back, or restore a backup")
		case outcomes[recallDamaged] == len(peers):
			if err := r.failed.add(req); err != nil {
				r.log.Warn("cannot record a failed command; only the trim keeps it from a replay", "error", err)
			}
			open.trimTarget.raise(req.Log, req.Index)
			return nil, false, errNoGoodCopy
		case outcomes[recallDamaged]+outcomes[recallForgotten] == len(peers):
			return nil, false, errors.New("no other replica remembers that read")
		case !wait.For(ctx, recallPause):
			return nil, false, fmt.Errorf("no other replica could say what it read: %w", context.Cause(ctx))
		}
	}
}

func (r *Replica) askRecalled(ctx context.Context, peer wire.Member, req recallRequest) recalled {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	answer, err := control.Post[recalled](ctx, r.host.peers, peer, r.path(recallRoute), req)
	if err != nil {
		return recalled{Outcome: recallPending}
	}
	return answer
}
