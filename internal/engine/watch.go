package engine

import "time"

// watch is what a lane remembers in order to notice that something hangs or is due.
type watch struct {
	stalled bool
	// Only lane 0 uses the rest.
	secondAt time.Time
	durable  uint64
	writeAt  time.Time
	progress uint64
	applyAt  time.Time
}

// sealDelay is how long the flashlog is quiet before its tail is sealed.
const sealDelay = 20 * time.Millisecond

// watchDisk keeps a replica whose disk hangs or is full from leading.
func (l *Lane) watchDisk() {
	e, stalled := l.engine, false
	for _, g := range l.groups {
		stalled = stalled || g.log.Stuck() > e.cfg.StallTimeout
	}
	if stalled == l.watch.stalled {
		return
	}
	if l.watch.stalled = stalled; stalled {
		e.stalls.Add(1)
		e.cfg.Logger.Error("the disk is not taking the log; this replica will not lead until it does", "cause", e.flash.Stalled())
	} else {
		e.stalls.Add(-1)
		e.cfg.Logger.Info("the disk is taking the log again")
	}
}

// keepHouse runs each tick of lane 0.
func (l *Lane) keepHouse() {
	e, w, now := l.engine, &l.watch, l.now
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
		e.remember(true)
	}
	e.considerTrim(second)
	e.considerFlush()
	l.watchStore()
	if e.removed() && e.groups[0].log.MembersSaved() {
		e.remember(true)
		e.fail(ErrRemoved)
	}
}

// watchStore makes a leader whose store hangs hand over. It may stand again: a
// gang that waits for an election looks the same from here.
func (l *Lane) watchStore() {
	e, w := l.engine, &l.watch
	behind := false
	for i, g := range e.groups {
		behind = behind || e.applier.Executed(i) < g.commit.Load()
	}
	if progress := e.applier.Progress(); progress != w.progress || !behind || !e.Serving() {
		w.progress, w.applyAt = progress, l.now
	}
	// RocksDB may stall writes for a while under a heavy load, on every replica alike.
	if l.now.Sub(w.applyAt) > 2*e.cfg.StallTimeout {
		e.cfg.Logger.Error("the store is not applying entries; handing over")
		w.applyAt = l.now
		e.Handover(0)
	}
}

// removed reports whether every log has dropped this replica.
func (e *Engine) removed() bool {
	members := e.Members()
	if _, stays := members.Find(e.cfg.Self); stays || members.Highest < e.cfg.Self {
		return false
	}
	return e.settled(members.Version)
}

// settled reports whether every log is at a version of the membership.
func (e *Engine) settled(version uint32) bool {
	for _, g := range e.groups {
		if g.version.Load() != version {
			return false
		}
	}
	return true
}
