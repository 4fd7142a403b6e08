package backup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/server/backup/history"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// Prune gives up the moments before a time, and returns those that are left. The latest always is.
// It may run beside a follower, and waits for restores.
func Prune(ctx context.Context, dir string, before uint64) (left Coverage, err error) {
	f := &Folder{dir: dir}
	defer f.Close()
	if !durable.Exists(filepath.Join(dir, markerFile)) {
		return left, fmt.Errorf("%s: %w: it has no %s", dir, ErrUnsuitable, markerFile)
	}
	if err := f.lock(ctx, building, true); err != nil {
		return left, err
	}
	if err := f.loadFollowed(); err != nil {
		return left, err
	}
	if _, err := f.eras(); err != nil {
		return left, err
	}
	if err := f.holding(ctx, replacing, f.tidy); err != nil {
		return left, err
	}
	if err := f.prune(ctx, before); err != nil {
		return left, err
	}
	eras, err := f.eras()
	return coverageOf(eras), err
}

// prune removes the ended eras that lie wholly before a time. One that reaches past it stays whole.
func (f *Folder) prune(ctx context.Context, before uint64) error {
	eras, err := f.eras()
	if err != nil {
		return err
	}
	current := eras[len(eras)-1]
	if current.err != nil {
		return current.err
	}
	// The fold comes first: if it meets damage, the earlier eras may be all that is left.
	to := min(before, current.head.Through)
	checked := to > current.span().From
	if checked {
		m, err := current.fold(ctx, to, f.Incoming().Dir)
		if err != nil {
			return errors.Join(err, os.RemoveAll(f.Incoming().Dir))
		}
		if err := f.replaceBase(ctx, m); err != nil {
			return err
		}
	}
	needless, next := false, current.span().From
	for _, e := range slices.Backward(eras[:len(eras)-1]) {
		// Of one that cannot be read, all that is known is that it ended before the next began.
		if needless = needless || next <= before || e.err == nil && e.span().Through < before; needless {
			if !checked {
				if _, err := current.verify(ctx); err != nil {
					return err
				}
				checked = true
			}
			if err := f.holding(ctx, replacing, func() error { return f.removeEra(e.number) }); err != nil {
				return err
			}
		} else if e.err == nil {
			next = e.span().From
		}
	}
	return nil
}

// replaceBase makes incoming/ the base, and removes what only the one before needed.
func (f *Folder) replaceBase(ctx context.Context, m Manifest) error {
	return f.holding(ctx, replacing, func() error {
		if err := f.Commit(m); err != nil {
			return err
		}
		return f.tidy()
	})
}

// fold writes to dir the base as it would be at a later time, and returns its manifest.
func (e *era) fold(ctx context.Context, to uint64, dir string) (m Manifest, err error) {
	// New checksums must not vouch for old damage.
	if err := verify(ctx, e.store, e.manifest.Files); err != nil {
		return m, err
	}
	// A follower may have died before its head was durable, and a power cut must not put that behind the base.
	if err := errors.Join(durable.SyncDir(e.dir), shareFiles(e.store, dir, e.manifest.Files)); err != nil {
		return m, err
	}
	next := *e.manifest.History
	next.From, next.Segment = to, e.head.Segment
	err = change(dir, func(s store.Store) error {
		r, err := state.NewReplayer(s, e.head.Epochs)
		if err != nil {
			return err
		}
		if err := e.read(ctx, func(segment uint64, row *history.Row) error {
			if row.Time > to {
				next.Segment = segment
				return errEnough
			}
			return r.Apply(row.Change)
		}); err != nil {
			return err
		}
		return r.Finish()
	})
	if err != nil {
		return m, err
	}
	m = e.manifest
	m.History, m.Started = &next, time.Unix(0, int64(to)).UTC()
	if setup, err := history.ReadSetup(e.dir); err == nil {
		m.Encrypt, m.Boundaries = setup.Encrypt, setup.Boundaries
	}
	m.Files, err = describeStore(dir)
	return m, err
}

// shareFiles is copyFiles, in place of whatever dir held, but links the tables where it can: RocksDB never changes those.
func shareFiles(from, dir string, files []control.File) error {
	if err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)); err != nil {
		return err
	}
	for _, file := range files {
		source, target := filepath.Join(from, file.Name), filepath.Join(dir, file.Name)
		if strings.HasSuffix(file.Name, ".sst") && os.Link(source, target) == nil {
			continue
		}
		if err := control.CopyFile(source, target, file); err != nil {
			return err
		}
	}
	return nil
}

// Keep runs beside Follow. It prunes the folder until ctx ends, so that it covers at least a duration and about a quarter more at
// most. A fold reads the whole base, so it is not done sooner. The duration is counted back from the
// backup's latest moment, so nothing is pruned while the cluster is away.
func (f *Follower) Keep(ctx context.Context, d time.Duration) {
	dir := f.folder.dir
	for pause := time.Second; wait.For(ctx, pause); {
		pause = min(max(d/16, time.Second), 5*time.Second)
		c, err := Covered(ctx, dir)
		if err != nil || len(c.Spans) == 0 {
			continue // there is no base yet, or the follower will say what is wrong
		}
		current := c.Spans[len(c.Spans)-1]
		// A cluster whose time has jumped ahead must not cost the whole history.
		latest := min(current.Through, uint64(time.Now().UnixNano()))
		before := latest - min(latest, uint64(d))
		if current.From+uint64(d/4) >= before && c.Spans[0].Through >= before {
			continue
		}
		if _, err := Prune(ctx, dir, before); err != nil && ctx.Err() == nil {
			fmt.Fprintf(f.log, "pruning failed: %v\n", err)
			if recheck := f.recheck.Load(); recheck != nil && errors.Is(err, host.ErrDamaged) {
				(*recheck)()
			}
			pause = max(pause, d/4)
		}
	}
}
