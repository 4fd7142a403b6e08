package sim

import (
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// activity is one kind of client work, with the checks that go with it.
type activity interface {
	// act does a piece of work and then calls done.
	act(c *client, done func())
	// verify runs on a healed cluster, once all work is done.
	verify(c *client)
}

// workload keeps some clients busy with every activity.
type workload struct {
	world      *world
	activities []activity
	registers  *registers
	bank       *bank
	causality  *causality
	// mortals is nil in half of the runs.
	mortals *mortals
	think   time.Duration
	stopped bool
	busy    int
}

func (w *world) startWorkload(clients int, think time.Duration) *workload {
	l := &workload{world: w, think: think, registers: newRegisters(w), bank: newBank(w)}
	counter := newCounter(w)
	l.causality = newCausality(w)
	l.activities = []activity{l.registers, l.registers, counter, l.bank, l.causality, newStream(w)}
	for range clients {
		// Most clients wait for as long as it takes, so that most outcomes are known.
		c := w.newClient(pick(w.rand, 0, 0, 3*w.timeout))
		for range 2 {
			l.work(c)
		}
	}
	if w.oneIn(2) {
		l.addMortals()
	}
	if w.oneIn(3) {
		l.addCaches(counter)
	}
	return l
}

func (l *workload) work(c *client) {
	w := l.world
	w.after(w.between(0, 2*l.think), func() {
		if l.stopped {
			return
		}
		l.busy++
		pick(w.rand, l.activities...).act(c, func() {
			l.busy--
			l.work(c)
		})
	})
}

// finish heals the cluster, requires every call to end, and checks the results.
func (l *workload) finish() {
	w := l.world
	w.t.Helper()
	w.heal()
	w.eventually("every member to follow one leader and vote", w.healthy)
	l.stopped = true
	w.await("the clients' calls to end", func() bool { return l.busy == 0 })
	w.settle()
	c := w.newClient(0)
	for _, a := range l.activities[1:] { // the registers are listed twice, to get more turns
		a.verify(c)
	}
	w.finish()
}

// callOutcome is what a client knows about a call.
type callOutcome int

const (
	applied callOutcome = iota
	notApplied
	unknown
)

// outcome classifies the call's result, and fails the run on an error that no fault explains.
func (k *call) outcome() callOutcome {
	switch {
	case k.err == nil:
		return applied
	case errors.Is(k.err, caller.ErrUnknownOutcome):
		return unknown
	case !errors.Is(k.err, caller.ErrUnavailable) && !errors.Is(k.err, caller.ErrNoSnapshot):
		k.world.failf("a call failed: %v", k.err)
	}
	return notApplied
}

// anyRead picks a weak read, or a causal one from any member.
func (w *world) anyRead() caller.ReadOptions {
	if w.oneIn(4) {
		return caller.ReadOptions{Consistency: wire.Weak}
	}
	return causalFrom(pick(w.rand, w.current()...))
}
