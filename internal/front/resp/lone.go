package resp

import (
	"errors"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// startLone starts the pipeline's only step, if it is a small one, and returns without its answer.
//
// Most clients send one command and wait. The connection can then go straight back to its
// socket, and the client's callback writes the reply: that saves waking the connection's
// goroutine, and the commands that arrive while replies are being written travel together.
//
// Until c.lone is done, the session belongs to the callback.
func (c *session) startLone() (started bool) {
	if len(c.pipeline) != 1 || len(c.replies) > 0 {
		return false
	}
	s, cluster := c.pipeline[0], c.server.cfg.Client
	if s.reply != nil || len(s.lookups) > 1 || s.size() > readBuffer {
		return false
	}
	c.lone.Add(1)
	var err error
	if ctx := c.server.deadlines.next(); s.writes() {
		err = inhouse.Extras(cluster).ApplyUnordered(ctx, &s.batch, c.finishLone)
	} else {
		err = cluster.GetAsync(ctx, s.lookups[0], c.finishLookup)
	}
	if err != nil {
		c.finishLone(nil, err)
	}
	return true
}

func (c *session) finishLookup(value []byte, err error) {
	result := client.Result{Found: err == nil, Value: value}
	if errors.Is(err, client.ErrNotFound) {
		err = nil
	}
	c.finishLone([]client.Result{result}, err)
}

// finishLone must not wait for the socket, because every connection's callbacks share one goroutine.
func (c *session) finishLone(results []client.Result, err error) {
	s := c.pipeline[0]
	if !s.writes() && errors.Is(err, client.ErrDamaged) {
		go func() {
			c.commit(c.pipeline) // a read through the log can take the value from a peer
			c.clearPipeline()
			c.flushLone()
		}()
		return
	}
	c.replies = s.appendReply(c.replies, stepOutcome{Results: results, Err: err})
	c.clearPipeline()
	if c.outbox.hasRoom(len(c.replies)) {
		c.flushLone()
	} else {
		go c.flushLone()
	}
}

func (c *session) flushLone() {
	defer c.lone.Done()
	_ = c.flush() // an error closes the connection, which ends the session
}
