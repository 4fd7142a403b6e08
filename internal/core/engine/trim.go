package engine

import (
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
)

// Pin keeps the flashlog from being trimmed, up to maxBudgetFactor times its budget,
// while a checkpoint is copied and installed. The entries after it are still needed.
func (e *Engine) Pin() (release func()) { return e.trimmer.pin() }

// Flush makes the store durable and trims all of the flashlog that it covers. It blocks.
func (e *Engine) Flush() error { return e.trimmer.trimAll() }

// maxBudgetFactor is how many times its budget the flashlog may grow for a replica
// that is catching up, which would otherwise need one checkpoint after another.
const maxBudgetFactor = 8

// machine is the applier, or a witness's record.
type machine interface {
	// Executed returns how far Flush would come in a log.
	Executed(log int) uint64
	Flush() ([]wire.Position, error)
}

// trimmer keeps the flashlog within its budget, and flushes the store when that
// takes it. Lane 0 decides each tick, and the work runs as one job at a time.
type trimmer struct {
	flash   flash.Log
	machine machine
	runner  host.Runner
	logs    int
	// budget and replayEntries are Config.FlashlogBytes and Config.ReplayEntries.
	budget        int64
	replayEntries uint64
	// needed returns the last entry of a log that no live follower still needs.
	needed func(log int) uint64
	// fail stops the engine, unless it is given nil.
	fail func(error)

	// flushed is how far the store is known to be durable. Only a flush proves that, so it starts at 0.
	flushed [wire.MaxLogs]atomic.Uint64
	pins    atomic.Int32
	running atomic.Bool
	// tried is the flashlog's size after the last trim. Another at that size is unlikely to gain anything.
	tried atomic.Int64
	// mu is held for a whole flush or trim. No lane takes it.
	mu sync.Mutex
}

func (t *trimmer) pin() (release func()) {
	t.pins.Add(1)
	return sync.OnceFunc(func() { t.pins.Add(-1) })
}

func (t *trimmer) trimAll() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.flushStore(); err != nil {
		return err
	}
	t.flash.Trim(t.trimmable(false), 0)
	return nil
}

func (t *trimmer) flushStore() error {
	at, err := t.machine.Flush()
	if err != nil {
		return err
	}
	for i, p := range at {
		t.flushed[i].Store(p.Index)
	}
	return nil
}

// trimmable returns how far each log may be trimmed. That is never past what the
// store has flushed. The store has no write-ahead log of its own, so a crash would
// lose the entries between for good.
func (t *trimmer) trimmable(keepForFollowers bool) []uint64 {
	through := make([]uint64, t.logs)
	for i := range through {
		through[i] = t.flushed[i].Load()
		if keepForFollowers {
			through[i] = min(through[i], t.needed(i))
		}
	}
	return through
}

// considerTrim starts a trim if the flashlog is over its budget. Unless retry is
// set, it does not when the size is what the last trim left.
func (t *trimmer) considerTrim(retry bool) {
	size := t.flash.Size()
	keepForFollowers := size < t.budget*maxBudgetFactor
	if size <= t.budget || keepForFollowers && t.pins.Load() > 0 || size == t.tried.Load() && !retry {
		return
	}
	t.start(func() {
		// A flush is costly, so first trim what the last one allows.
		t.flash.Trim(t.trimmable(keepForFollowers), t.budget)
		if t.flash.Size() > t.budget && t.flushWouldHelp(keepForFollowers) {
			t.fail(t.flushStore())
			t.flash.Trim(t.trimmable(keepForFollowers), t.budget)
		}
		t.tried.Store(t.flash.Size())
	})
}

// considerFlush bounds the replay after a crash. The budget alone would not: it
// holds millions of small entries, and each has a cost of its own.
func (t *trimmer) considerFlush() {
	var unflushed uint64
	for i := range t.logs {
		executed := t.machine.Executed(i)
		unflushed += executed - min(executed, t.flushed[i].Load())
	}
	if t.replayEntries != 0 && unflushed > t.replayEntries {
		t.start(func() { t.fail(t.flushStore()) })
	}
}

// start runs a job in the background, unless the last one has yet to end.
func (t *trimmer) start(job func()) {
	if !t.running.CompareAndSwap(false, true) {
		return
	}
	t.runner.Go(func() {
		defer t.running.Store(false)
		t.mu.Lock()
		defer t.mu.Unlock()
		job()
	})
}

// flushWouldHelp is false if nothing was executed since the last flush, or if a
// slow follower is what keeps the flashlog from being trimmed.
func (t *trimmer) flushWouldHelp(keepForFollowers bool) (helps bool) {
	for i := range t.logs {
		flushed := t.flushed[i].Load()
		if keepForFollowers && t.needed(i) < flushed {
			return false
		}
		helps = helps || t.machine.Executed(i) > flushed
	}
	return helps
}
