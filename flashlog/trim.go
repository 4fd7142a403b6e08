package flashlog

import (
	"errors"
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
)

const (
	// maxFree bounds the trimmed files that are kept for recycling.
	maxFree = 4
	// retryEvery is how many calls of Submit pass between attempts on a full disk.
	retryEvery = 16
)

// maintenance is the state of the background work on files: preparing the next one, and disposing
// of trimmed ones. One job at a time does it.
type maintenance struct {
	spare   *file    // the next file, ready to be written
	retired []*file  // trimmed, but recovery may still expect them
	free    []uint32 // the numbers of the files to recycle
	maxFree int
	// largeWrites says that the last file was filled by large writes, as the next may be.
	largeWrites bool

	// oldest is the lowest segment number that is kept. Segment headers carry it to the disk:
	// oldestQueued is its value in the last closed segment, and oldestDurable in the last durable one.
	oldest, oldestQueued, oldestDurable uint64

	rollWanted []uint64 // the argument of a Trim that could not yet roll the file
	blocked    bool     // Append was refused for want of a file
	scheduled  bool     // a job has been given to the Runner
	working    bool     // a thread is in maintain
	retryIn    int      // calls of Submit until a file is prepared again after a failure
}

func (l *flashLog) Trim(through []uint64, keep int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || l.failure.Load() != nil {
		return
	}
	l.held, l.maxFree = false, maxFree
	l.retire(through, keep)
	if keep == 0 {
		l.maxFree, l.rollWanted = 0, slices.Clone(through)
		l.rollIfWanted()
	}
	l.advance(nil)
	l.startMaintenance()
}

// covered reports whether all of a file's live records may be trimmed.
func covered(f *file, through []uint64) bool {
	for log, end := range f.ends {
		if end > 0 && (log >= len(through) || end > through[log]) {
			return false
		}
	}
	return true
}

// retire trims files, strictly oldest first. If a newer file went before an older one, recovery
// would bring back the records that it had superseded.
func (l *flashLog) retire(through []uint64, keep int64) {
	for size := l.size(); len(l.files) > 1 && size > keep && covered(l.files[0], through); {
		f := l.files[0]
		for log, end := range f.ends {
			l.logs[log].dropThrough(end)
		}
		size -= int64(f.next) * pageSize
		f.trimmed, l.oldest = true, max(l.oldest, f.highest+1)
		l.files, l.retired = slices.Delete(l.files, 0, 1), append(l.retired, f)
		if invariant.Thorough() {
			l.check()
		}
	}
	l.submitted = l.submitted || l.open != nil && l.oldestQueued < l.oldest
}

// rollIfWanted finishes a Trim with keep 0, once a file and a segment are free.
func (l *flashLog) rollIfWanted() {
	through := l.rollWanted
	if through == nil {
		return
	}
	if !l.current().used || len(l.files) > 1 {
		l.rollWanted = nil
	} else if l.spare != nil && (l.open != nil || l.available() > 0) {
		l.rollWanted = nil
		l.roll()
		l.retire(through, 0)
	}
}

// disposable reports whether a durable segment records the trim of the oldest retired file. If the
// file went any sooner, recovery would report it as lost.
func (l *flashLog) disposable() bool {
	return len(l.retired) > 0 && l.retired[0].highest < l.oldestDurable
}

func (l *flashLog) needsMaintenance() bool {
	return !l.closed && !l.held && l.failure.Load() == nil &&
		(l.disposable() || l.spare == nil && l.retryIn == 0 || len(l.free) > l.maxFree)
}

func (l *flashLog) startMaintenance() {
	if l.scheduled || l.working || !l.needsMaintenance() {
		return
	}
	l.scheduled = true
	l.dir.Runner.Go(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.scheduled = false; !l.working {
			l.maintain()
		}
	})
}

func (l *flashLog) retryStalled() {
	if l.retryIn > 0 {
		l.retryIn--
		l.startMaintenance()
	}
}

func (l *flashLog) finishMaintenance() {
	for l.working {
		l.settled.Wait()
	}
	l.retryIn = 0
	l.maintain()
}

// maintain does all the work on files that is due. It releases the lock around each step that
// touches the disk.
func (l *flashLog) maintain() {
	l.working = true
	for l.needsMaintenance() {
		switch {
		case l.disposable():
			l.dispose()
		case l.spare == nil && l.retryIn == 0:
			l.prepare()
		default:
			path := l.dir.path(l.takeFree(), extFree)
			l.unlocked(func() { _ = l.dir.FS.Remove(path) }) // Open finds it again if this fails
		}
	}
	l.working = false
	l.settled.Broadcast()
}

func (l *flashLog) unlocked(step func()) {
	l.mu.Unlock()
	defer l.mu.Lock()
	step()
}

func (l *flashLog) takeFree() uint32 {
	number := l.free[0]
	l.free = slices.Delete(l.free, 0, 1)
	return number
}

// dispose marks the oldest retired file as free. The rename needs no sync: if a crash undoes it,
// recovery sees that the file's segments are trimmed.
func (l *flashLog) dispose() {
	f := l.retired[0]
	l.retired = slices.Delete(l.retired, 0, 1)
	var err error
	l.unlocked(func() {
		l.headers.Lock()
		defer l.headers.Unlock()
		_ = f.handle.Close() // its writes were synchronous
		err = l.dir.FS.Rename(l.dir.path(f.number, extLog), l.dir.path(f.number, extFree))
	})
	if err == nil {
		l.free, l.retryIn = append(l.free, f.number), 0
	}
}

// prepare makes the spare file, from a free one if it can.
func (l *flashLog) prepare() {
	number := l.current().number + 1
	var f *file
	var err error
	if len(l.free) > 0 {
		old := l.takeFree()
		if l.unlocked(func() { f, err = l.dir.recycleFile(old, number) }); err != nil {
			return // that file is gone; the next round takes another or makes one
		}
	} else {
		largeWrites := l.largeWrites
		l.unlocked(func() {
			if largeWrites {
				f, err = l.dir.reserveFile(number)
			}
			if !largeWrites || errors.Is(err, errors.ErrUnsupported) {
				f, err = l.dir.makeFile(number, l.dir.filePages(), nil, l.stillOpen)
			}
		})
	}
	if err != nil {
		err = fmt.Errorf("prepare %s: %w", l.dir.path(number, extLog), err)
		l.stall.Store(&err)
		l.retryIn = retryEvery
	} else {
		l.stall.Store(nil)
		l.spare, l.blocked = f, false
		l.rollIfWanted()
		l.advance(nil)
	}
	l.unlocked(l.dir.Notify)
}

func (l *flashLog) stillOpen() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return errClosed
	}
	return nil
}
