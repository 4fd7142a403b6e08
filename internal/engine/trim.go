package engine

import (
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// maxOverdraft is how many times its budget the flashlog may grow for a replica
// that is catching up, which would otherwise need one checkpoint after another.
const maxOverdraft = 8

// trimmer keeps the flashlog within its budget.
type trimmer struct {
	// flushed is how far the store is known to be durable. Only a flush proves that, so it starts at 0.
	flushed [wire.MaxLogs]atomic.Uint64
	pins    atomic.Int32
	running atomic.Bool
	// tried is the flashlog's size when a trim last left it over budget.
	tried atomic.Int64
	mu    sync.Mutex
}

// Pin keeps the log, within reason, while a peer copies and installs a checkpoint.
func (e *Engine) Pin() (release func()) {
	e.trimmer.pins.Add(1)
	return sync.OnceFunc(func() { e.trimmer.pins.Add(-1) })
}

// Flush makes the store durable and trims all of the flashlog that it covers. It blocks.
func (e *Engine) Flush() error {
	e.trimmer.mu.Lock()
	defer e.trimmer.mu.Unlock()
	if err := e.flushStore(); err != nil {
		return err
	}
	e.flash.Trim(e.trimmable(false), 0)
	return nil
}

func (e *Engine) flushStore() error {
	at, err := e.applier.Flush()
	if err != nil {
		return err
	}
	for i, p := range at {
		e.trimmer.flushed[i].Store(p.Index)
	}
	return nil
}

// trimmable returns how far each log may be trimmed: never past what the store has flushed.
func (e *Engine) trimmable(spareFollowers bool) []uint64 {
	through := make([]uint64, len(e.groups))
	for i, g := range e.groups {
		through[i] = e.trimmer.flushed[i].Load()
		if spareFollowers {
			through[i] = min(through[i], g.snapshot().Needed)
		}
	}
	return through
}

// considerTrim runs each tick.
func (e *Engine) considerTrim(retry bool) {
	t, size, budget := &e.trimmer, e.flash.Size(), e.cfg.FlashlogBytes
	patient := size < budget*maxOverdraft
	if size <= budget || patient && t.pins.Load() > 0 || size == t.tried.Load() && !retry {
		return
	}
	e.startTrimmer(func() {
		// The store is flushed only when what it flushed before is used up.
		e.flash.Trim(e.trimmable(patient), budget)
		if e.flash.Size() > budget && e.flushWouldHelp(patient) {
			e.fail(e.flushStore())
			e.flash.Trim(e.trimmable(patient), budget)
		}
		t.tried.Store(e.flash.Size())
	})
}

// considerFlush runs each tick, and bounds the replay after a crash. The budget alone
// would not: it holds millions of small entries, and each has a cost of its own.
func (e *Engine) considerFlush() {
	t, unflushed := &e.trimmer, uint64(0)
	for i := range e.groups {
		executed := e.applier.Executed(i)
		unflushed += executed - min(executed, t.flushed[i].Load())
	}
	if e.cfg.ReplayEntries != 0 && unflushed > e.cfg.ReplayEntries {
		e.startTrimmer(func() { e.fail(e.flushStore()) })
	}
}

// startTrimmer runs a job in the background, unless the last one has yet to end.
func (e *Engine) startTrimmer(job func()) {
	t := &e.trimmer
	if !t.running.CompareAndSwap(false, true) {
		return
	}
	e.cfg.Runner.Go(func() {
		defer t.running.Store(false)
		t.mu.Lock()
		defer t.mu.Unlock()
		job()
	})
}

// flushWouldHelp is false when nothing is new, or a follower is what holds the log.
func (e *Engine) flushWouldHelp(spareFollowers bool) (helps bool) {
	for i, g := range e.groups {
		flushed := e.trimmer.flushed[i].Load()
		if spareFollowers && g.snapshot().Needed < flushed {
			return false
		}
		helps = helps || e.applier.Executed(i) > flushed
	}
	return helps
}
