package apply

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// runWork is the job that executes what the lanes cannot, and writes the batch if it is due.
func (a *Applier) runWork() {
	a.work.Lock()
	a.executeAndWrite(false)
	a.work.Unlock()

	serveReads := a.scheduler.WorkDone()
	a.wake()
	if serveReads {
		a.runReads()
	}
}

// executeAndWrite executes what it can, and writes the batch if it is due or if flushing.
// The caller holds work, and wakes the lanes afterwards.
func (a *Applier) executeAndWrite(flushing bool) {
	a.exec.Lock()
	a.runnable.Store(false)
	executed := a.execute(true)
	sealed := a.seal(flushing)
	a.report()
	a.exec.Unlock() // the lanes fill the next batch while this one is written

	if sealed.Batch == nil {
		return
	}
	// Neither answers nor a lane that was turned away should wait for the store.
	if executed || a.runnable.Load() {
		a.cfg.Notify()
	}
	a.write(&sealed)
}

// seal completes the open batch if it is to be written now. If not, the result has no Batch.
func (a *Applier) seal(flushing bool) state.Sealed {
	if flushing && a.cfg.Machine != nil && a.Err() == nil {
		a.fail(a.executor.SaveMachine())
	}
	due, full := flushing || a.scheduler.BatchDue(), a.batchFull()
	if a.Err() != nil || !a.executor.Backlog().Any || !due && !full {
		return state.Sealed{}
	}
	if full {
		a.runnable.Store(true) // entries may have been waiting for room
	}
	sealed := a.executor.Seal(a.writer.TakeSpare())
	a.holds.Sealed(sealed.Leases)
	return sealed
}

func (a *Applier) write(sealed *state.Sealed) {
	a.server.Locks.Publish(sealed.Locks)
	size, err := a.writer.Write(sealed)
	if err != nil {
		a.fail(err)
		return
	}
	// Snapshots come first, so that a read or a repair that waited for a cut finds its snapshot.
	a.snapshots.Written(sealed, a.scheduler.Now())
	a.scheduler.Written(sealed, size)
	a.holds.Written()
	a.progress.Add(1)
	a.announce(sealed.Progress.Shard())
}

func (a *Applier) announce(shard wire.Shard) {
	if old := a.shard.Load(); old.Generation == shard.Generation && old.Handoff == shard.Handoff {
		return
	}
	if a.shard.Store(new(shard)); a.cfg.Reshaped != nil {
		a.cfg.Reshaped(shard)
	}
}

// Flush makes all that has been executed durable in the store, and returns the
// positions that the store is then sure to hold. It blocks.
func (a *Applier) Flush() ([]wire.Position, error) {
	return a.writeThen(func() error {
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
	_, err := a.writeThen(func() error { return a.cfg.Store.Checkpoint(dir) })
	return err
}

// writeThen writes the open batch and then calls persist. It returns the positions of that batch.
func (a *Applier) writeThen(persist func() error) ([]wire.Position, error) {
	a.work.Lock()
	a.executeAndWrite(true)
	a.wake()
	positions := a.writer.Stored()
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
