package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/server/backup/history"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// Source is the cluster that a Follower copies.
type Source interface {
	// Base makes dir a store with one state of the cluster.
	Base(ctx context.Context, dir string) (Base, error)
	// Changes visits what follows a token, in order. With untilNow it returns nil once that includes
	// every write acknowledged before the call. It fails with ErrPlaceLost if the feed lacks some.
	Changes(ctx context.Context, token []byte, untilNow bool, visit func(*Batch) error) error
	// Setup may be called while Changes runs.
	Setup(ctx context.Context) (history.Setup, error)
	// Passing reports whether an error of the others may go away by itself.
	Passing(err error) bool
}

// Base describes a state that Source has written.
type Base struct {
	// Manifest lacks only History.
	Manifest Manifest
	// The state has every change up to Time and no later one. Token is its place in the feed.
	Time  uint64
	Token []byte
	// Epochs is the highest that any writer had got.
	Epochs uint64
}

// Batch is a whole batch, or without rows only news of the time. It is valid during its visit.
type Batch struct {
	Time uint64
	Rows []store.Change
	// Resolved is a time up to which every change has now been visited. Token resumes after this batch.
	Resolved uint64
	Token    []byte
}

// ErrPlaceLost says that a token has left the feed.
var ErrPlaceLost = errors.New("the backup has lost its place")

const (
	retryPause = time.Second
	// lastLook bounds the catching up of a Follower that is told to stop.
	lastLook = 3 * time.Second
	// futileBases is how many in a row may leave the feed before they have been followed at all.
	futileBases = 3
)

// Follower keeps a folder current. There is one for a folder at a time.
type Follower struct {
	folder  *Folder
	cluster string
	source  Source
	// log is told of gaps and of trouble. Several goroutines write to it.
	log io.Writer
	// current is the era that is being added to. needBase says that there is none that can be.
	current  era
	needBase bool
	// damagedAfter is the current era's last sound moment, or Latest.
	damagedAfter uint64
	// recheck makes Follow look for damage again. Any goroutine may call it.
	recheck atomic.Pointer[context.CancelFunc]
}

// NewFollower locks a folder, which must be as for Prepare. It changes no backup that is there.
func NewFollower(ctx context.Context, dir, cluster string, source Source, log io.Writer) (_ *Follower, err error) {
	if err := mark(dir); err != nil {
		return nil, err
	}
	f := &Follower{folder: &Folder{dir: dir}, cluster: cluster, source: source, log: log, damagedAfter: Latest}
	defer func() {
		if err != nil {
			err = errors.Join(err, f.Close())
		}
	}()
	// A folder that is refused must not gain even the lock's file.
	if err := f.folder.holding(ctx, reading, f.load); err != nil {
		return nil, err
	}
	if err := durable.MkdirAll(filepath.Join(dir, historyDir), 0o700); err != nil {
		return nil, err
	}
	if err := f.folder.lock(ctx, following, false); errors.Is(err, oshost.ErrLocked) {
		return nil, fmt.Errorf("%w, which keeps it current", err)
	} else if err != nil {
		return nil, err
	}
	return f, f.folder.holding(ctx, reading, f.load)
}

func (f *Follower) load() error {
	if err := f.folder.claim(f.cluster); err != nil {
		return err
	}
	if f.needBase = f.folder.Manifest.History == nil; f.needBase {
		return nil
	}
	eras, err := f.folder.eras()
	if err == nil {
		f.current = eras[len(eras)-1]
	}
	return err
}

// Fresh reports whether the folder has no history yet.
func (f *Follower) Fresh() bool { return f.folder.Manifest.History == nil }

// Close unlocks the folder.
func (f *Follower) Close() error { return f.folder.Close() }

// CatchUp brings the folder up to every write that was acknowledged before the call.
func (f *Follower) CatchUp(ctx context.Context) error {
	if err := f.check(ctx); err != nil {
		return err
	}
	return f.advance(ctx, true, func() {})
}

// Follow keeps the folder current until ctx ends, however long the cluster is away. It calls
// committed whenever the folder has come further.
func (f *Follower) Follow(ctx context.Context, committed func()) error {
	err := f.check(ctx)
	checked := err == nil
	for told := false; err == nil && ctx.Err() == nil; {
		before := f.current.head.Through
		if err = f.advanceUntilRecheck(ctx, committed); err != nil && ctx.Err() == nil && f.source.Passing(err) {
			if !told || f.current.head.Through > before { // once for each outage
				fmt.Fprintf(f.log, "%v; trying again\n", err)
			}
			err, told = nil, true
			wait.For(ctx, retryPause)
		}
	}
	switch {
	case ctx.Err() == nil:
		return err
	case f.Fresh():
		return fmt.Errorf("stopped before the base was whole: %w", ctx.Err())
	case !checked || f.needBase:
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastLook)
	defer cancel()
	if err := f.record(ctx, true, func() {}); err != nil {
		fmt.Fprintf(f.log, "stopping, perhaps without the latest changes: %v\n", err)
	}
	return nil
}

func (f *Follower) advanceUntilRecheck(ctx context.Context, committed func()) error {
	turn, cancel := context.WithCancel(ctx)
	defer cancel()
	f.recheck.Store(&cancel)
	if err := f.advance(turn, false, committed); turn.Err() == nil || ctx.Err() != nil {
		return err
	}
	return f.check(ctx)
}

// check reads the whole era, since changes that were added after damage could never be restored.
func (f *Follower) check(ctx context.Context) error {
	return f.building(ctx, func() error {
		if !f.needBase {
			sound, err := f.current.verify(ctx)
			if f.needBase = errors.Is(err, host.ErrDamaged) && !errors.Is(err, host.ErrNewerFormat); f.needBase {
				f.damagedAfter = sound
				fmt.Fprintf(f.log, "%v. Taking a new base.\n", err)
			} else if err != nil {
				return err
			}
		}
		return f.tidy(ctx)
	})
}

// building runs use with that right, and with what pruning may have changed read again.
func (f *Follower) building(ctx context.Context, use func() error) error {
	return f.folder.holding(ctx, building, func() error {
		needBase := f.needBase
		if err := f.load(); err != nil {
			return err
		}
		f.needBase = f.needBase || needBase
		return use()
	})
}

// tidy leaves it for later if a restore is reading, since that may take longer than the feed lasts.
func (f *Follower) tidy(ctx context.Context) error {
	held := Folder{dir: f.folder.dir}
	if err := held.lock(ctx, replacing, false); errors.Is(err, oshost.ErrLocked) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(f.folder.tidy(), os.RemoveAll(f.folder.Incoming().Dir), held.Close())
}

// advance records changes, and begins a new era whenever it must.
func (f *Follower) advance(ctx context.Context, untilNow bool, committed func()) error {
	for futile := 0; ; {
		began := f.needBase
		if began {
			if err := f.building(ctx, func() error { return f.beginEra(ctx) }); err != nil {
				return err
			}
		}
		before := f.current.head.Through
		err := f.record(ctx, untilNow, committed)
		if !errors.Is(err, ErrPlaceLost) {
			return err
		}
		if f.needBase = true; !began || f.current.head.Through > before {
			futile = 0
		} else if futile++; futile == futileBases {
			return fmt.Errorf("%w, %d times in a row: the feed must keep changes for longer than a base takes", err, futile)
		}
		fmt.Fprintf(f.log, "%v. The history ends at %s. Taking a new base.\n", err, history.FormatTime(f.current.head.Through))
	}
}

// beginEra fetches a base. It needs the right of building.
func (f *Follower) beginEra(ctx context.Context) error {
	number, err := f.nextEra()
	if err != nil {
		return err
	}
	setup, err := f.source.Setup(ctx)
	if err != nil {
		return err
	}
	base, err := f.source.Base(ctx, f.folder.Incoming().Dir)
	if err != nil {
		return err
	}
	head := history.Head{Origin: base.Time, Through: base.Time, Epochs: max(base.Epochs, f.current.head.Epochs), Token: base.Token}
	if err := history.Create(f.folder.eraDir(number), head, setup); err != nil {
		return err
	}
	m, last := base.Manifest, f.current
	m.Encrypt = setup.Encrypt
	m.History = &Continuation{Era: number, Origin: head.Origin, From: base.Time, Segment: history.FirstSegment}
	if err := f.folder.replaceBase(ctx, m); err != nil {
		return err
	}
	f.current, f.needBase = f.folder.currentEra(), false
	if last.based {
		fmt.Fprintf(f.log, "NOT COVERED: the moments after %s and before %s.\n", history.FormatTime(min(last.span().Through, f.damagedAfter)), history.FormatTime(base.Time))
	}
	f.damagedAfter = Latest
	return f.current.err
}

// nextEra returns a number for one, and removes any that was begun and never got its base.
func (f *Follower) nextEra() (int, error) {
	numbers, err := f.folder.eraNumbers()
	for _, n := range numbers {
		if dir := f.folder.eraDir(n); n <= f.current.number || err != nil {
			continue
		} else if history.Unused(dir) {
			err = os.RemoveAll(dir)
		} else {
			err = fmt.Errorf("%s: %w: %s is not the base of %s; put that back, or choose a new folder", f.folder.dir, ErrUnsuitable, currentDir, dir)
		}
	}
	return f.current.number + 1, err
}
