package coordinator

import (
	"context"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Step is one op that a Transaction has for one shard.
type Step struct {
	Shard uint16
	Op    wire.Op
	// Optional says that the shard's settler would see to it, so it need not be tried for long.
	Optional bool
	// Bulky says that its result may be large.
	Bulky bool

	done, withdrawn bool
	result          wire.Result
	failure         Failure
}

// Failure is why a step, or a whole transaction, has no result.
type Failure struct {
	Err error
	// MayRun says that it may have taken effect, or may yet.
	MayRun bool
	// Final says that another try would end the same way.
	Final bool
}

// Succeed ends a step, and keeps the result's Data.
func (s *Step) Succeed(result wire.Result) { s.done, s.result = true, result }

// Fail ends a step without a result.
func (s *Step) Fail(f Failure) { s.done, s.failure = true, f }

// Err says, as a context does, whether the step is no longer wanted.
func (s *Step) Err() error {
	if s.withdrawn {
		return context.Canceled
	}
	return nil
}

func (s *Step) gave(outcome wire.Outcome) bool {
	return s.done && s.failure.Err == nil && s.result.Outcome == outcome
}
