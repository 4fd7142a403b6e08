package apply

import (
	"bytes"
	"errors"
	"slices"

	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/state"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// noToken goes with an answer that saw nothing.
var noToken wire.Vector

// runReads is the job that serves some ready reads, from one snapshot of the store.
func (a *Applier) runReads() {
	q := &a.reads
	a.mu.Lock()
	n := min(len(q.ready), readsPerJob)
	reads, seen := slices.Clone(q.ready[:n]), a.stats.Batches
	q.ready = slices.Delete(q.ready, 0, n)
	a.mu.Unlock()

	var early []*read
	if n > 0 && a.Err() == nil {
		early = a.serve(reads, seen)
	}

	a.mu.Lock()
	for _, r := range reads {
		q.dismiss(r)
	}
	for _, r := range early {
		q.admit(r)
		a.place(r)
	}
	q.jobs--
	a.mu.Unlock()
	a.wake()
}

// serve answers or parks reads. It returns those that must wait for another state.
func (a *Applier) serve(reads []*read, seen uint64) (early []*read) {
	latest := a.cfg.Store.Snapshot()
	defer latest.Release()
	// A batch may have landed since the reads were found ready, so ask the snapshot itself.
	progress, err := state.ReadProgress(latest, a.cfg.Logs)
	for _, r := range reads {
		switch {
		case r.Valid != nil && !r.Valid():
			a.answerRead(r, wire.StatusRetry, nil, &noToken)
		case r.consistency == wire.AtSnapshot:
			a.serveAtSnapshot(r)
		case err != nil:
			a.answerFailure(r, err)
		case !r.servedBy(&progress.Applied, &progress.Horizon):
			early = append(early, r)
		default:
			a.serveLatest(r, state.View{Store: latest, Progress: &progress}, seen)
		}
	}
	return early
}

func (a *Applier) serveLatest(r *read, view state.View, seen uint64) {
	token := &view.Progress.Horizon
	if a.cfg.Machine != nil {
		token = new(view.Progress.Horizon)
		view.Ask = func(query []byte) []byte { return a.askMachine(query, token) }
	}
	data, starved, err := view.Query(r.ops)
	if err != nil {
		a.answerFailure(r, err)
		return
	}
	status := wire.StatusDone
	if starved && r.wait > 0 {
		told := r.wasParked
		if status = a.park(r, seen); status == wire.StatusParked && told {
			return
		} else if status != wire.StatusDone {
			data = nil
		}
	}
	a.answerRead(r, status, data, token)
}

// askMachine queries the Machine, which is ahead of the store, and raises token to match.
func (a *Applier) askMachine(query []byte, token *wire.Vector) []byte {
	a.exec.Lock()
	defer a.exec.Unlock() // the job's end wakes any lane that this turned away
	token.Merge(&a.state.Progress().Horizon)
	return bytes.Clone(a.cfg.Machine.Query(query))
}

func (a *Applier) serveAtSnapshot(r *read) {
	s, err := a.pin(r.snapshot)
	if err != nil {
		a.answerFailure(r, err)
		return
	}
	defer a.unpin(s)
	view := state.View{Store: s.store, Progress: &s.progress}
	data, _, err := view.Query(r.ops)
	if err != nil {
		a.answerFailure(r, err)
		return
	}
	a.answerRead(r, wire.StatusDone, data, &s.progress.Horizon)
}

func (a *Applier) answerFailure(r *read, err error) {
	switch {
	case errors.Is(err, ErrNoSnapshot):
		a.answerRead(r, wire.StatusNoSnapshot, nil, &noToken)
	case errors.Is(err, host.ErrDamaged):
		a.answerRead(r, wire.StatusDamaged, []byte(err.Error()), &noToken)
	default:
		a.cfg.Logger.Warn("a read of the store failed", "error", err)
		a.answerRead(r, wire.StatusElsewhere, nil, &noToken)
	}
}

func (a *Applier) answerRead(r *read, status wire.Status, data []byte, token *wire.Vector) {
	if status != wire.StatusParked {
		a.mu.Lock()
		if a.reads.byID[r.key()] == r {
			delete(a.reads.byID, r.key())
		}
		a.mu.Unlock()
	}
	a.cfg.Answer(r.Origin, wire.Answer{Status: status, Log: r.Origin.Log, ID: r.ID, Data: data}, token)
	if len(data) >= wire.PageBytes/4 {
		a.cfg.Notify() // the lane can send this one while the job reads the next
	}
}
