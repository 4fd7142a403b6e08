package engine

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/meta"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// metaWriter saves meta/ away from the lanes. Changes made during one write share the next.
type metaWriter struct {
	engine *Engine
	saved  atomic.Uint64
	// savedMembers is the version of the membership that this run has saved.
	savedMembers atomic.Uint32

	mu      sync.Mutex
	state   meta.State
	hinted  uint32
	version uint64
	writing bool
	err     error
	// doubted is the logs that are yet to hear of a loss that another has noticed.
	doubted wire.Mask

	// io serializes the use of file. No lane takes it.
	io     sync.Mutex
	file   *meta.File
	mended atomic.Int64
}

// saveLog records a log's term, vote and progress in rejoining.
func (w *metaWriter) saveLog(log int, s meta.LogState) (ticket uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if s.Asking {
		w.doubted &^= 1 << log
	} else {
		s.Asking, s.Held = w.doubted.Has(log), w.state.Logs[log].Held
	}
	w.state.Logs[log] = s
	return w.schedule()
}

// doubt has the next write mark every log as having lost state. If each did so on
// its own lane, a crash in between would leave some of them voting.
func (w *metaWriter) doubt() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for log := range w.state.Logs {
		w.doubted |= 1 << log
		w.state.Logs[log].Asking, w.state.Logs[log].Held = true, 0
	}
}

// remember notes how far each log is known to reach, which exposes a flashlog
// that is later rolled back; and a membership that all logs have, for when the
// store is lost. Unless asked to, it leaves them for the next write.
func (w *metaWriter) remember(held *wire.Vector, members wire.Members, write bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	changed := members.Version > w.hinted
	if changed {
		w.hinted, w.state.Members = members.Version, members.Append(nil)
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
	state, version, members := w.state, w.version, w.hinted
	state.Logs = slices.Clone(state.Logs)
	w.mu.Unlock()

	w.io.Lock()
	err := w.file.Save(state)
	w.io.Unlock()

	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil {
		// writing stays set: a failed write is never retried as if nothing had happened.
		w.err = fmt.Errorf("saving meta/: %w", err)
		w.engine.fail(w.err)
		return
	}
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
	w.engine.remember(false)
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

func (e *Engine) remember(write bool) {
	var held wire.Vector
	var oldest wire.Members
	for i, g := range e.groups {
		g.mu.Lock()
		if held[i] = g.status.Held; i == 0 || g.members.Version < oldest.Version {
			oldest = g.members
		}
		g.mu.Unlock()
	}
	e.meta.remember(&held, oldest, write)
}
