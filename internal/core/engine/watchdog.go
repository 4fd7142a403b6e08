package engine

import "time"

// watchDisk keeps a replica whose disk hangs or is full from leading. It runs each tick of every lane.
func (l *seat) watchDisk() {
	e, stalled := l.engine, false
	for _, g := range l.groups {
		stalled = stalled || g.log.Stuck() > e.cfg.StallTimeout
	}
	if stalled == l.stalled {
		return
	}
	if l.stalled = stalled; stalled {
		e.stalls.Add(1)
		e.cfg.Logger.Error("the disk is not taking the log; this replica will not lead until it does", "cause", e.flash.Stalled())
	} else {
		e.stalls.Add(-1)
		e.cfg.Logger.Info("the disk is taking the log again")
	}
}

// sealDelay is how long the flashlog is quiet before its tail is sealed.
const sealDelay = 20 * time.Millisecond

// watchdog does the periodic work that concerns the whole replica: it notices
// failures and a store that hangs, and starts seals, trims and saves of meta/.
// Only log 0's lane uses it.
type watchdog struct {
	engine *Engine
	// secondAt is when the work that is due once a second was last done.
	secondAt time.Time
	// durable is the flashlog's durable ticket, and writeAt when it last rose.
	durable uint64
	writeAt time.Time
	// progress is the applier's, and applyAt when it last moved or had no reason to.
	progress uint64
	applyAt  time.Time
}

func (w *watchdog) tick(now time.Time) {
	e := w.engine
	e.fail(e.flash.Err())
	e.fail(e.applier.Err())

	if durable := e.flash.Durable(); durable != w.durable {
		w.durable, w.writeAt = durable, now
	} else if now.Sub(w.writeAt) > sealDelay {
		e.flash.Seal()
	}
	second := now.Sub(w.secondAt) >= time.Second
	if second {
		w.secondAt = now
	}
	if version := e.Members().Version; second || version > e.meta.savedMembers.Load() && e.settled(version) {
		e.recordProgress(true)
	}
	e.trimmer.considerTrim(second)
	e.trimmer.considerFlush()
	w.watchStore(now)
	// A removed replica stays until the others have saved the change. Otherwise they
	// could restart with the old membership, and need its vote.
	if e.removed() && e.groups[0].log.MembersSaved() {
		e.recordProgress(true)
		e.fail(ErrRemoved)
	}
}

// watchStore makes a leader whose store hangs hand over. Unlike after a disk stall,
// it may be elected again: the cause may be just a gang that waits for an election.
func (w *watchdog) watchStore(now time.Time) {
	e, behind := w.engine, false
	for i, g := range e.groups {
		behind = behind || e.applier.Executed(i) < g.commit.Load()
	}
	if progress := e.applier.Progress(); progress != w.progress || !behind || !e.Serving() {
		w.progress, w.applyAt = progress, now
	}
	// The store gets twice the disk's time: under heavy load RocksDB stalls writes on every replica alike.
	if now.Sub(w.applyAt) > 2*e.cfg.StallTimeout {
		e.cfg.Logger.Error("the store is not applying entries; handing over")
		w.applyAt = now
		e.Handover(0)
	}
}
