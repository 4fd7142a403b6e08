package batching

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Writer writes sealed batches to the store, in the order in which they were sealed.
// Two batches take turns, so that one fills while the other is written.
type Writer struct {
	store   store.Store
	limits  Limits
	raising func(to wire.Level) error

	// spare is nil from a seal until that batch has been written.
	spare *store.Batch
	// stored is how far the store has come, and level the highest that it may be given.
	stored state.Progress
	level  wire.Level
}

// NewWriter returns the writer of a store that holds some progress. Unless raising is
// nil, it is called, and must succeed, before the store gets a batch of a higher level.
func NewWriter(s store.Store, stored *state.Progress, limits Limits, raising func(to wire.Level) error) *Writer {
	w := &Writer{store: s, limits: limits, raising: raising, spare: new(store.Batch), stored: *stored}
	w.setLevel(stored.Level())
	return w
}

// TakeSpare returns the empty batch that is to replace one that is being sealed.
// The sealed one must be written before the next call.
func (w *Writer) TakeSpare() *store.Batch {
	spare := w.spare
	invariant.Assert(spare != nil, "a sealed batch is written before the next is sealed")
	w.spare = nil
	return spare
}

// Write blocks until the store has a batch, and returns its size. An error is final.
func (w *Writer) Write(sealed *state.Sealed) (size int, err error) {
	invariant.Assert(sealed.Progress.Applied.Covers(&w.stored.Applied, wire.AllLogs(wire.MaxLogs)), "the store never goes back in a log")
	if err := w.admit(sealed.Progress.Level()); err != nil {
		return 0, err
	}
	if err := w.store.Write(sealed.Batch); err != nil {
		return 0, fmt.Errorf("writing to the store: %w", err)
	}
	size, w.stored = sealed.Batch.Size(), sealed.Progress
	if w.spare = sealed.Batch; size > 8*w.limits.Bytes {
		w.spare = new(store.Batch) // one huge request must not pin its memory for good
	}
	w.spare.Reset()
	return size, nil
}

// Stored returns the logs' positions as of the last batch written.
func (w *Writer) Stored() []wire.Position { return w.stored.Positions() }

// admit has a higher level recorded before the store holds anything of it. Otherwise
// an earlier release could open the folder and meet formats that it cannot read.
func (w *Writer) admit(level wire.Level) error {
	if level <= w.level {
		return nil
	}
	if w.raising != nil {
		if err := w.raising(level); err != nil {
			return fmt.Errorf("moving to level %d: %w", level, err)
		}
	}
	w.setLevel(level)
	return nil
}

func (w *Writer) setLevel(level wire.Level) {
	w.level = level
	if s, ok := w.store.(store.Upgrader); ok && level >= wire.Level2 {
		s.Upgrade()
	}
}
