package engine

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/meta"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// metaWriter saves meta/ as a background job, so that no lane waits for the disk. Changes that are
// made during one write share the next.
type metaWriter struct {
	engine *Engine
	// saved is the last ticket that is durable.
	saved atomic.Uint64
	// savedMembers is the version of the membership that this run has saved.
	savedMembers atomic.Uint32

	mu             sync.Mutex
	state          meta.State
	membersVersion uint32 // of state.Members
	version        uint64 // the last ticket given out
	writing        bool
	err            error
	// unaware is the logs that have yet to act on a loss that another log reported. Their saves
	// must not clear the mark that markLostState set.
	unaware wire.Mask

	// io serializes the use of file. No lane takes it.
	io     sync.Mutex
	file   *meta.File
	mended atomic.Int64
}

// saveLog records a log's term, vote and progress in rejoining.
func (w *metaWriter) saveLog(log int, s meta.LogState) (ticket uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	old := w.state.Logs[log]
	if s.Term < old.Term || s.Term == old.Term && old.Vote != 0 && s.Vote != old.Vote {
		invariant.Failf("log %d would replace its vote for %d in term %d with one for %d in term %d", log, old.Vote, old.Term, s.Vote, s.Term)
	}
	if s.AskingTerms {
		w.unaware &^= 1 << log
	} else {
		s.AskingTerms, s.Held = w.unaware.Has(log), old.Held
	}
	w.state.Logs[log] = s
	return w.schedule()
}

// markLostState makes the next write mark every log as having lost state. See lost_state.go.
func (w *metaWriter) markLostState() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for log := range w.state.Logs {
		w.unaware |= 1 << log
		w.state.Logs[log].AskingTerms, w.state.Logs[log].Held = true, 0
	}
}

// recordProgress notes how far each log reaches, so that recovery notices a flashlog that was
// rolled back. It also notes a membership that all logs have, for when the store is lost. Unless
// write is set, they wait for the next write.
func (w *metaWriter) recordProgress(held *wire.Vector, members wire.Members, write bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	changed := members.Version > w.membersVersion
	if changed {
		w.membersVersion, w.state.Members = members.Version, members.Append(nil)
	}
	for i := range w.state.Logs {
		if s := &w.state.Logs[i]; held[i] > s.Held {
			s.Held, changed = held[i], true
		}
	}
	if changed && write {
		w.schedule()
	}
}

// schedule makes sure that the state as it is now will be written. The caller holds mu.
func (w *metaWriter) schedule() (ticket uint64) {
	w.version++
	if !w.writing {
		w.writing = true
		w.engine.cfg.Runner.Go(w.write)
	}
	return w.version
}

func (w *metaWriter) write() {
	w.mu.Lock()
	state, version, members := w.state, w.version, w.membersVersion
	state.Logs = slices.Clone(state.Logs)
	w.mu.Unlock()

	w.io.Lock()
	err := w.file.Save(state)
	w.io.Unlock()

	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil {
		// writing stays set, so nothing more is written. After a failed write only recovery can
		// tell what is on the disk.
		w.err = fmt.Errorf("saving meta/: %w", err)
		w.engine.fail(w.err)
		return
	}
	invariant.Assert(version > w.saved.Load(), "one write of meta/ runs at a time")
	w.saved.Store(version)
	w.savedMembers.Store(members)
	if w.writing = w.version != version; w.writing {
		w.engine.cfg.Runner.Go(w.write)
	}
	w.engine.wake()
}

func (w *metaWriter) failure() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.err
}

// saveClean is the last write of a run that left everything in the flashlog.
func (w *metaWriter) saveClean() error {
	w.engine.recordProgress(false)
	w.state.Clean = true
	return w.file.Save(w.state)
}

func (w *metaWriter) raise(to wire.Level) error {
	w.io.Lock()
	defer w.io.Unlock()
	return w.file.Raise(to)
}

func (w *metaWriter) scrub() error {
	w.io.Lock()
	defer w.io.Unlock()
	_, err := w.file.Scrub()
	w.mended.Store(int64(w.file.Mended()))
	return err
}

// recordProgress passes every log's progress, and the oldest of their memberships, to meta/.
func (e *Engine) recordProgress(write bool) {
	var held wire.Vector
	var oldest wire.Members
	for i, g := range e.groups {
		g.mu.Lock()
		if held[i] = g.status.Held; i == 0 || g.members.Version < oldest.Version {
			oldest = g.members
		}
		g.mu.Unlock()
	}
	e.meta.recordProgress(&held, oldest, write)
}
