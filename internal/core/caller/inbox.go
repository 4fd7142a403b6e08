package caller

import (
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	defaultMaxPending = 1 << 14
	// maxPendingBytes bounds the ops of the calls that are not complete.
	maxPendingBytes = 4 * wire.MaxBatch
	// MaxQueryOps is the most bytes of ops that Read takes.
	MaxQueryOps = wire.MaxQuery - queryOverhead

	queryOverhead = 42 + wire.MaxVectorSize
)

// inbox holds calls between their submission and the next Poll. It is all that
// a submitter locks.
type inbox struct {
	// queued is the number of calls, up to 2, for readers that do not take the lock.
	queued atomic.Int32
	// steps counts the parts of calls that are not complete. Some outlast their calls.
	steps atomic.Int32
	// anyReady says that ready is not empty.
	anyReady atomic.Bool

	mu sync.Mutex
	callList
	options        []ReadOptions // one per read
	ready          []readyCall
	pending, bytes int
	refused        bool
	closed         bool
}

// Write submits ops, which it copies. After an error, Done is not called.
func (c *Caller) Write(ops []byte, k Call) error { return c.submit(ops, &k, nil) }

// Read is Write for a query.
func (c *Caller) Read(ops []byte, k Call, options ReadOptions) error {
	return c.submit(ops, &k, &options)
}

func (c *Caller) submit(ops []byte, k *Call, options *ReadOptions) error {
	in := &c.inbox
	in.mu.Lock()
	err := c.admit(k, len(ops), options)
	if err == nil {
		in.ops = append(in.ops, ops...)
	}
	in.mu.Unlock()
	return err
}

// WriteOp is Write for one op. It sets Count and Mask.
func (c *Caller) WriteOp(op *wire.Op, k Call) error { return c.submitOp(op, &k, nil) }

// ReadOp is Read for one op. It sets Count and Mask.
func (c *Caller) ReadOp(op *wire.Op, k Call, options ReadOptions) error {
	return c.submitOp(op, &k, &options)
}

func (c *Caller) submitOp(op *wire.Op, k *Call, options *ReadOptions) error {
	k.Count, k.Mask = 1, op.Logs(c.cfg.Logs)
	in, size := &c.inbox, op.Size()
	in.mu.Lock()
	err := c.admit(k, size, options)
	if err == nil {
		in.ops = op.Append(in.ops)
	}
	in.mu.Unlock()
	return err
}

// Queued reports whether calls wait for the next Poll.
func (c *Caller) Queued() bool { return c.inbox.queued.Load() > 0 || c.inbox.anyReady.Load() }

// Pending returns the number of calls, and of transactions' steps, that are not complete.
func (c *Caller) Pending() int {
	c.inbox.mu.Lock()
	defer c.inbox.mu.Unlock()
	return c.inbox.pending + int(c.inbox.steps.Load())
}

// takeRoom makes room for a call with so many bytes of ops. The inbox must be locked.
func (c *Caller) takeRoom(size int) error {
	in := &c.inbox
	switch {
	case in.closed:
		return ErrClosed
	case in.pending >= c.cfg.MaxPending || in.bytes >= maxPendingBytes:
		in.refused = true
		return ErrFull
	}
	in.pending++
	in.bytes += size
	return nil
}

func (c *Caller) admit(k *Call, size int, options *ReadOptions) error {
	in := &c.inbox
	if k.Exempt && !in.closed {
		in.steps.Add(1)
	} else if err := c.takeRoom(size); err != nil {
		return err
	}
	in.calls = append(in.calls, call{Call: *k, size: size, read: options != nil, step: k.Exempt})
	if options != nil {
		in.options = append(in.options, *options)
	}
	if len(in.calls) <= 2 { // nobody needs to tell two from more
		in.queued.Store(int32(len(in.calls)))
	}
	return nil
}

// release gives back the room of calls whose handlers are about to run, so that
// each of those can submit another.
func (c *Caller) release(calls []call) {
	pending, bytes := 0, 0
	for i := range calls {
		switch k := &calls[i]; {
		case k.Done == nil:
		case k.step:
			c.inbox.steps.Add(-1)
		default:
			pending, bytes = pending+1, bytes+k.size
		}
	}
	c.giveRoom(pending, bytes)
}

func (c *Caller) giveRoom(pending, bytes int) {
	in := &c.inbox
	in.mu.Lock()
	in.pending -= pending
	in.bytes -= bytes
	if invariant.Thorough() {
		invariant.Assert(in.pending >= 0 && in.bytes >= 0, "a call completes only once")
	}
	refused := in.refused
	in.refused = false
	in.mu.Unlock()
	if refused && c.cfg.Room != nil {
		c.cfg.Room()
	}
}

// swap exchanges the inbox's contents for empty ones.
func (in *inbox) swap(p *callList, options *[]ReadOptions) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.callList, *p = *p, in.callList
	in.options, *options = (*options)[:0], in.options
	in.queued.Store(0)
}

func (in *inbox) close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.closed = true
}
