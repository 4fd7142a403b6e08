package caller

import "github.com/eyewall-io/eyewall/internal/core/wire"

// readyCall is a get whose result its submitter already has.
type readyCall struct {
	done  Handler
	value []byte
}

// Answer has the next Poll complete a get with a value, or as Missing if that is nil. So its handler runs
// one at a time with the others. The value must not change, and the handler gets a copy.
func (c *Caller) Answer(value []byte, done Handler) error {
	in := &c.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	if err := c.takeRoom(0); err != nil {
		return err
	}
	if in.ready = append(in.ready, readyCall{done, value}); len(in.ready) == 1 {
		in.anyReady.Store(true)
	}
	return nil
}

// completeReady takes only those that are there when it starts, so the network gets its turn.
func (c *Caller) completeReady() {
	in := &c.inbox
	if !in.anyReady.Load() {
		return
	}
	in.mu.Lock()
	in.ready, c.ready = c.ready[:0], in.ready
	in.anyReady.Store(false)
	in.mu.Unlock()
	c.giveRoom(len(c.ready), 0)
	for _, k := range c.ready {
		result := wire.Result{Outcome: wire.Found, Data: k.value}
		if k.value == nil {
			result.Outcome = wire.Missing
		}
		c.readyResult.Reset()
		c.readyResult.Add(0, result)
		c.results.all, c.results.plain, c.results.left, c.results.joined = wire.NewResults(c.readyResult.Bytes()), false, 1, false
		k.done.Complete(&c.results, nil)
	}
	clear(c.ready)
	if c.readyResult.Len() > keepBytes {
		c.readyResult = wire.ResultWriter{}
	}
}
