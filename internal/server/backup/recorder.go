package backup

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/server/backup/history"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	// commitEvery is how long a change waits to be synced, and setupEvery how stale the setup may be.
	commitEvery = 200 * time.Millisecond
	setupEvery  = 10 * time.Second
)

// recorder puts batches in a history. It commits on a timer, and not as batches come, because the
// last ones before the cluster is lost matter most.
type recorder struct {
	mu     sync.Mutex
	writer *history.Writer
	// These are as in a head, after the last batch. dirty says that they are not committed.
	through, epochs uint64
	token           []byte
	dirty           bool
	// failure sticks, since the writer may then hold part of a batch.
	failure error
}

func (r *recorder) add(b *Batch) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := 0; i < len(b.Rows) && r.failure == nil; i++ {
		r.epochs = max(r.epochs, state.EpochIn(&b.Rows[i]))
		r.failure = r.writer.Add(history.Row{Time: b.Time, Change: b.Rows[i]})
	}
	r.through, r.token, r.dirty = max(r.through, b.Resolved), append(r.token[:0], b.Token...), true
	return r.failure
}

func (r *recorder) commit() (wrote bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if wrote = r.dirty && r.failure == nil; wrote {
		r.failure, r.dirty = r.writer.Commit(r.through, r.epochs, r.token), false
	}
	return wrote && r.failure == nil, r.failure
}

// record adds to the current era for as long as one call of Changes lasts.
func (f *Follower) record(ctx context.Context, untilNow bool, committed func()) error {
	e := &f.current
	// A commit that failed may still have replaced the head.
	head, err := history.ReadHead(e.dir, e.head.Origin)
	if err != nil {
		return err
	}
	writer, err := history.Resume(e.dir, head)
	if err != nil {
		return err
	}
	defer writer.Close()
	r := recorder{writer: writer}
	running, stop := context.WithCancel(ctx)
	var helpers sync.WaitGroup
	helpers.Go(func() {
		defer stop()
		for wait.For(running, commitEvery) {
			if wrote, err := r.commit(); err != nil {
				return
			} else if wrote {
				committed()
			}
		}
	})
	if !untilNow {
		helpers.Go(func() { f.keepSetup(running, e.dir) })
	}
	err = f.source.Changes(running, head.Token, untilNow, r.add)
	stop()
	helpers.Wait()
	_, failure := r.commit()
	if e.head = writer.Head(); failure != nil {
		return fmt.Errorf("writing the history: %w", failure)
	}
	if err == nil {
		err = f.noteSetup(ctx, e.dir)
	}
	return err
}

func (f *Follower) keepSetup(ctx context.Context, dir string) {
	for more := true; more; more = wait.For(ctx, setupEvery) {
		if err := f.noteSetup(ctx, dir); err != nil && ctx.Err() == nil && !f.source.Passing(err) {
			fmt.Fprintf(f.log, "the cluster's settings were not copied: %v\n", err)
		}
	}
}

func (f *Follower) noteSetup(ctx context.Context, dir string) error {
	setup, err := f.source.Setup(ctx)
	if err != nil {
		return err
	}
	return history.WriteSetup(dir, setup)
}
