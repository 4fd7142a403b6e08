package replica

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/internal/apply"
	"github.com/eyewall-io/eyewall/internal/control"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/wire"
)

const (
	recallRoute = "/v1/recall"
	// recallTimeout is how long execution waits for peers that are down or behind.
	recallTimeout = 30 * time.Second
	recallPause   = 10 * time.Millisecond
)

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
}

type recallOutcome string

const (
	recallFound     recallOutcome = "found"
	recallAbsent    recallOutcome = "absent"
	recallDamaged   recallOutcome = "damaged"
	recallForgotten recallOutcome = "forgotten"
	recallPending   recallOutcome = "pending" // the peer is behind, or did not answer
)

func supplyRecalled(ctx context.Context, open *run, req recallRequest) (answer recalled, _ error) {
	await(ctx, askTimeout/2, func() bool {
		value, found, err := open.engine.Applier().Recalled(req.Log, req.Index, req.Ordinal)
		switch {
		case err == nil && found:
			answer = recalled{recallFound, value}
		case err == nil:
			answer.Outcome = recallAbsent
		case errors.Is(err, host.ErrDamaged):
			answer.Outcome = recallDamaged
		case errors.Is(err, apply.ErrNotYet):
			answer.Outcome = recallPending
		default:
			answer.Outcome = recallForgotten
		}
		return answer.Outcome != recallPending
	})
	return answer, nil
}

// recall asks the other members what they read where execution here met damage.
// Failing the operation is safe only if every one of them fails it too.
func (r *Replica) recall(ctx context.Context, req recallRequest) (value []byte, found bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, recallTimeout)
	defer cancel()
	for {
		peers := r.others()
		answers := make(chan recalled, len(peers))
		for _, peer := range peers {
			go func() { answers <- r.askRecalled(ctx, peer, req) }()
		}
		outcomes := make(map[recallOutcome]int)
		for range peers {
			answer := <-answers
			if answer.Outcome == recallFound || answer.Outcome == recallAbsent {
				r.repairs.bytes.Add(uint64(len(answer.Value)))
				return answer.Value, answer.Outcome == recallFound, nil
			}
			outcomes[answer.Outcome]++
		}
		switch {
		case outcomes[recallDamaged] == len(peers):
			return nil, false, fmt.Errorf("no replica has a good copy: %w", host.ErrDamaged)
		case outcomes[recallDamaged]+outcomes[recallForgotten] == len(peers):
			return nil, false, errors.New("no other replica remembers that read")
		case !pause(ctx, recallPause):
			return nil, false, fmt.Errorf("no other replica could say what it read: %w", context.Cause(ctx))
		}
	}
}

func (r *Replica) askRecalled(ctx context.Context, peer wire.Member, req recallRequest) recalled {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	answer, err := control.Post[recalled](ctx, r.peers, peer, recallRoute, req)
	if err != nil {
		return recalled{Outcome: recallPending}
	}
	return answer
}
