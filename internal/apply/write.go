package apply

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/state"
	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// runWork is the job that executes what the lanes cannot, and writes the batch if it is due.
func (a *Applier) runWork() {
	a.work.Lock()
	a.advance(false)
	a.work.Unlock()

	a.mu.Lock()
	a.working = false
	// Serving the reads that waited for the batch here spares them a hop.
	serve := a.claimReader()
	a.mu.Unlock()
	a.wake()
	if serve {
		a.runReads()
	}
}

// advance executes what it can, and writes the batch if it is due or if flushing.
// The caller holds work, and wakes the lanes afterwards.
func (a *Applier) advance(flushing bool) {
	a.exec.Lock()
	a.runnable.Store(false)
	entries := a.entries
	a.execute(true)
	if flushing && a.cfg.Machine != nil && a.Err() == nil {
		if err := a.state.SaveMachine(); err != nil {
			a.fail(err)
		}
	}
	a.mu.Lock()
	due := flushing || a.urgent
	a.mu.Unlock()

	// After a failure the batch may end in the middle of an entry.
	var sealed state.Sealed
	if a.Err() == nil && a.state.Backlog().Any && (due || a.mustWrite()) {
		if a.mustWrite() {
			a.runnable.Store(true)
		}
		sealed = a.state.Seal(a.spare)
		a.pauseAt(sealed.Leases)
	}
	a.publish(false)
	executed := a.entries != entries
	a.exec.Unlock()

	if sealed.Batch == nil {
		return
	}
	// Neither answers nor a lane that was turned away should wait for the store.
	if executed || a.runnable.Load() {
		a.cfg.Notify()
	}
	a.write(&sealed)
}

func (a *Applier) write(sealed *state.Sealed) {
	if err := a.admitLevel(sealed.Progress.Level()); err != nil {
		a.fail(err)
		return
	}
	if err := a.cfg.Store.Write(sealed.Batch); err != nil {
		a.fail(fmt.Errorf("writing to the store: %w", err))
		return
	}
	size := sealed.Batch.Size()
	if a.spare = sealed.Batch; size > 8*a.cfg.Limits.BatchBytes {
		a.spare = new(store.Batch)
	}
	a.spare.Reset()
	// Before the new frontier shows, so that a read that waited for a cut finds its snapshot.
	a.applyLeases(sealed)

	a.mu.Lock()
	a.stored = frontierOf(&sealed.Progress)
	a.stats.Batches++
	a.stats.BatchBytes += uint64(size)
	a.wakeReads(sealed.Streams)
	a.reachHolds()
	a.mu.Unlock()
	a.progress.Add(1)
}

// Flush makes all that has been executed durable in the store, and returns the
// positions that the store is then sure to hold. It blocks.
func (a *Applier) Flush() ([]wire.Position, error) {
	return a.settled(func() error {
		err := a.cfg.Store.Flush()
		if err != nil {
			err = fmt.Errorf("flushing the store: %w", err)
			a.fail(err)
		}
		return err
	})
}

// Checkpoint copies the store, with all that has been executed, to a new folder. It blocks.
func (a *Applier) Checkpoint(dir string) error {
	_, err := a.settled(func() error { return a.cfg.Store.Checkpoint(dir) })
	return err
}

// settled writes the open batch and then calls persist.
func (a *Applier) settled(persist func() error) ([]wire.Position, error) {
	a.work.Lock()
	a.advance(true)
	a.wake()
	a.mu.Lock()
	positions := make([]wire.Position, a.cfg.Logs)
	for log := range positions {
		positions[log] = wire.Position{Index: a.stored.applied[log], Term: a.stored.terms[log]}
	}
	a.mu.Unlock()
	if a.cfg.Machine == nil {
		a.work.Unlock()
	} else {
		defer a.work.Unlock() // a later batch would not match the Machine's saved state
	}
	if err := a.Err(); err != nil {
		return nil, err
	}
	if err := persist(); err != nil {
		return nil, err
	}
	return positions, nil
}
