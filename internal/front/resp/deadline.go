package resp

import (
	"context"
	"sync/atomic"
	"time"
)

// deadlines gives the calls that start close together one context, which
// spares each of them a timer and two turns at the parent context's lock.
type deadlines struct {
	parent  context.Context
	timeout time.Duration
	current atomic.Pointer[deadline]
}

type deadline struct {
	context.Context
	// cancel is never needed, since the context ends by itself.
	cancel     context.CancelFunc
	sharedTill time.Time
}

// next returns a context that ends after the timeout, or at most a sixty-fourth of it sooner.
func (d *deadlines) next() context.Context {
	now, current := time.Now(), d.current.Load()
	if current == nil || now.After(current.sharedTill) {
		current = &deadline{sharedTill: now.Add(d.timeout / 64)}
		current.Context, current.cancel = context.WithDeadline(d.parent, now.Add(d.timeout))
		d.current.Store(current)
	}
	return current.Context
}
