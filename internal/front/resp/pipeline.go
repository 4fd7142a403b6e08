package resp

import (
	"context"
	"errors"
	"slices"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// maxPipeline bounds the steps that are run together, by their size. A larger step runs alone.
const maxPipeline = 256 << 10

// add queues a step behind the others. A nil one gets no reply.
func (c *session) add(s *step) {
	if s == nil {
		return
	}
	if c.pipelineSize+s.size() > maxPipeline {
		_ = c.flush() // an error ends the session through quit
	}
	c.pipeline, c.pipelineSize = append(c.pipeline, s), c.pipelineSize+s.size()
}

// runPipeline runs the queued steps in order, in as few calls as their results fit in.
func (c *session) runPipeline() {
	for steps := c.pipeline; len(steps) > 0; {
		n := 0
		if !slices.ContainsFunc(steps, (*step).writes) {
			n = c.query(steps)
		}
		if n == 0 {
			n = c.commit(steps)
		}
		if steps = steps[n:]; len(c.replies) > allowance && c.send() != nil {
			break
		}
	}
	c.clearPipeline()
}

func (c *session) clearPipeline() {
	clear(c.pipeline)
	c.pipeline, c.pipelineSize = c.pipeline[:0], 0
}

// query answers as many reads as fit in one query, which bypasses the log, and returns how many.
func (c *session) query(steps []*step) (answered int) {
	var (
		keys    [][]byte
		results []client.Result
		err     error
	)
	for _, s := range steps {
		keys = append(keys, s.lookups...)
	}
	if len(keys) > 0 {
		ctx := c.server.deadlines.next()
		results, err = inhouse.Extras(c.server.cfg.Client).GetSome(ctx, keys)
	}
	if errors.Is(err, client.ErrDamaged) {
		return 0 // through the log, only the command with that key fails
	}
	for i, s := range steps {
		outcome := stepOutcome{Err: err}
		if n := len(s.lookups); err == nil {
			if n > len(results) {
				return i
			}
			outcome.Results, results = results[:n], results[n:]
		}
		c.replies = s.appendReply(c.replies, outcome)
	}
	return len(steps)
}

// commit sends steps through the log, and returns how many it has answered: at least one.
// The others had no effect, because the results before them filled the answer.
func (c *session) commit(steps []*step) (answered int) {
	guard(steps)
	outcomes, err := c.apply(steps, inhouse.Extras(c.server.cfg.Client).ApplyEach)
	for i, s := range steps {
		outcome := stepOutcome{Err: err}
		switch {
		case err == nil:
			if outcome = outcomes[i]; i > 0 && errors.Is(outcome.Err, client.ErrTooLarge) {
				return i
			}
		case !s.writes() && errors.Is(err, client.ErrUnknownOutcome):
			outcome.Err = client.ErrUnavailable
		}
		c.replies = s.appendReply(c.replies, outcome)
	}
	return len(steps)
}

// apply runs steps as one request, with nothing in between.
func (c *session) apply(steps []*step, send func(context.Context, []*client.Batch) ([]stepOutcome, error)) ([]stepOutcome, error) {
	if !slices.ContainsFunc(steps, func(s *step) bool { return s.reply == nil }) {
		return make([]stepOutcome, len(steps)), nil
	}
	batches := make([]*client.Batch, len(steps))
	for i, s := range steps {
		batches[i] = &s.batch
	}
	ctx := c.server.deadlines.next()
	return send(ctx, batches)
}

// guard makes sure that no step takes effect after one whose results did not
// fit. From there on the cluster fails every read, so it gives one to each step that has none.
func guard(steps []*step) {
	fetched := false
	for _, s := range steps {
		if fetched && s.blindKey != nil {
			s.batch.Exists(s.blindKey)
			s.blindKey = nil
		}
		fetched = fetched || s.fetches
	}
}
