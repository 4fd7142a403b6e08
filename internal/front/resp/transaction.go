package resp

import (
	"github.com/tidwall/redcon"

	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// maxTransaction bounds the memory of the queued steps. The cluster's limit on a request applies too.
const maxTransaction = 32 << 20

// transaction is the commands between MULTI and EXEC.
type transaction struct {
	steps  []*step
	memory loan
	// aborted says that a command could not be queued, so none will run.
	aborted bool
}

func (t *transaction) abort() {
	t.steps, t.aborted = nil, true
	t.memory.resize(0)
}

// queue takes a step, and returns the reply for now.
func (t *transaction) queue(s *step) *step {
	switch size := t.memory.size + s.size(); {
	case s.refused:
	case t.aborted:
		return simple("QUEUED")
	case size > maxTransaction:
		s = failure("ERR the transaction is too large")
	case !t.memory.resize(size):
		s = failure(errNoMemory.Error())
	default:
		t.steps = append(t.steps, s)
		return simple("QUEUED")
	}
	t.abort()
	return s
}

func (c *session) endTransaction() {
	if c.transaction != nil {
		c.transaction.abort()
		c.transaction = nil
	}
}

func (c *session) multi([][]byte) *step {
	if c.transaction != nil {
		return failure("ERR MULTI calls can not be nested")
	}
	c.transaction = &transaction{memory: loan{from: &c.server.memory}}
	return simple("OK")
}

func (c *session) discard([][]byte) *step {
	if c.transaction == nil {
		return failure("ERR DISCARD without MULTI")
	}
	c.endTransaction()
	return simple("OK")
}

// exec runs the steps as one request. As in Redis, one that fails does not undo the others.
// If the results do not fit in an answer, none takes effect.
func (c *session) exec([][]byte) *step {
	t := c.transaction
	if t == nil {
		return failure("ERR EXEC without MULTI")
	}
	defer c.endTransaction()
	if t.aborted {
		return failure("EXECABORT Transaction discarded because of previous errors.")
	}
	c.runPipeline()
	outcomes, err := c.apply(t.steps, inhouse.Extras(c.server.cfg.Client).ApplyParts)
	if err != nil {
		return failure(explain(err))
	}
	out := redcon.AppendArray(nil, len(t.steps))
	for i, s := range t.steps {
		out = s.appendReply(out, outcomes[i])
	}
	return answer(out)
}
