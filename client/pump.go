package client

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/caller"
)

const (
	// idlePoll lets an idle client keep up with the membership.
	idlePoll = time.Second
	// nap is shorter than any retransmission timeout. While the poller naps,
	// another goroutine can send a call without waking it to set a timer.
	nap = 4 * time.Millisecond
)

// pump gives the core its time and its turns. One goroutine at a time is the
// poller. A blocking call takes that role if it is free, and so sends and
// receives with no hand-over; otherwise the background goroutine does. The first
// callback gives it the role for good, so that no caller runs another's code.
type pump struct {
	core    *caller.Caller
	port    dataplane.Port
	timeout time.Duration

	// role holds a token while there is a poller.
	role   chan struct{}
	summon chan struct{}
	// Callbacks want the background goroutine to poll, and it has settled in to do so.
	wanted, settled atomic.Bool
	settling        chan struct{}

	asleep atomic.Bool
	start  time.Time
	wakeAt atomic.Int64 // since start

	roomMu sync.Mutex
	room   chan struct{} // closed when the queue may have room

	closing, stopped chan struct{}
	close            func() error
}

func startPump(cfg caller.Config) *pump {
	p := &pump{
		port: cfg.Port, timeout: cfg.Timeout, start: time.Now(),
		role: make(chan struct{}, 1), summon: make(chan struct{}, 1),
		settling: make(chan struct{}), closing: make(chan struct{}), stopped: make(chan struct{}),
	}
	p.wakeAt.Store(math.MaxInt64)
	cfg.Room = p.announceRoom
	p.core = caller.New(cfg)
	p.close = sync.OnceValue(p.stop)
	go p.background()
	return p
}

func (p *pump) stop() error {
	p.core.Close()
	close(p.closing)
	p.port.Wake()
	<-p.stopped
	p.role <- struct{}{}
	return p.port.Close()
}

func (p *pump) background() {
	defer close(p.stopped)
	idle := time.NewTicker(idlePoll)
	defer idle.Stop()
	for {
		select {
		case <-p.closing:
			return
		case <-p.summon:
		case <-idle.C:
		}
		p.role <- struct{}{}
		p.poll(time.Time{}, p.backgroundDone)
		p.resign()
	}
}

func (p *pump) backgroundDone() bool {
	select {
	case <-p.closing:
		return true
	default:
	}
	if !p.wanted.Load() {
		return p.core.Pending() == 0
	}
	if !p.settled.Swap(true) {
		close(p.settling)
	}
	return false
}

// resign gives up the role, and then looks for calls that counted on it.
func (p *pump) resign() {
	<-p.role
	if p.core.Pending() > 0 {
		p.summonBackground()
	}
}

func (p *pump) summonBackground() {
	select {
	case p.summon <- struct{}{}:
	default:
	}
}

// poll runs the core, from the time next on, until done.
func (p *pump) poll(next time.Time, done func() bool) {
	now := time.Now()
	for active := now; ; {
		if timeout := next.Sub(now); timeout > 0 {
			if now.Sub(active) < nap {
				timeout = min(timeout, nap)
			}
			p.sleep(now, timeout)
			woke := time.Now()
			if woke.Sub(now) < timeout {
				active = woke
			}
			now = woke
		}
		next = p.core.Poll(now)
		if done() {
			return
		}
		now = time.Now()
	}
}

func (p *pump) sleep(now time.Time, timeout time.Duration) {
	p.wakeAt.Store(int64(now.Sub(p.start) + timeout))
	p.asleep.Store(true)
	if !p.core.Queued() {
		p.port.Wait(timeout)
	}
	p.asleep.Store(false)
	p.wakeAt.Store(math.MaxInt64)
}

// poke tells the poller about a queued call.
func (p *pump) poke() {
	if p.asleep.Load() && p.asleep.Swap(false) {
		p.port.Wake()
	}
}

func (p *pump) cancel() {
	p.core.Sweep()
	p.port.Wake()
}

// await sees a queued call through. It reports false if the call was abandoned.
func (p *pump) await(ctx context.Context, done chan struct{}) bool {
	select {
	case p.role <- struct{}{}:
		p.serve(ctx, done)
	default:
		if next, sent := p.core.Flush(time.Now()); !sent {
			p.poke()
		} else if int64(next.Sub(p.start)) < p.wakeAt.Load() {
			p.port.Wake()
		}
	}
	select {
	case <-done:
		return true
	case <-ctx.Done():
	}
	// Only the poller knows whether the call was sent, and a callback may be holding it up.
	p.cancel()
	select {
	case <-done:
		return true
	case <-time.After(stuckAfter):
		return false
	}
}

// serve polls on the calling goroutine until its call is done.
func (p *pump) serve(ctx context.Context, done chan struct{}) {
	defer p.resign()
	finished := func() bool { return len(done) > 0 || p.wanted.Load() }
	if finished() {
		return
	}
	next, _ := p.core.Flush(time.Now())
	if ctx.Done() != nil {
		defer context.AfterFunc(ctx, p.cancel)()
	}
	if !finished() {
		p.poll(next, finished)
	}
}

// settle makes the background goroutine the poller for good.
func (p *pump) settle() {
	if p.settled.Load() {
		return
	}
	p.wanted.Store(true)
	p.summonBackground()
	p.port.Wake()
	select {
	case <-p.settling:
	case <-p.closing:
	}
}
