package backup

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/server/backup/history"
)

// Latest asks for the last moment that a backup covers.
const Latest = math.MaxUint64

// ErrNotCovered marks a moment that a backup cannot give.
var ErrNotCovered = errors.New("the backup does not cover that moment")

// Moment is a state that a backup with a history can give. It is valid while its Folder is open.
type Moment struct {
	// Time is a hybrid time. The state has every change up to it, and none after it.
	Time uint64
	// Setup is the cluster's when the era was last added to.
	Setup history.Setup
	era   era
	// ended says that a later era follows. epochs is the highest that any era has seen.
	ended  bool
	epochs uint64
}

// Moment finds a time, or Latest, in a folder that has a history.
func (f *Folder) Moment(t uint64) (*Moment, error) {
	eras, err := f.eras()
	if err != nil {
		return nil, err
	}
	current := &eras[len(eras)-1]
	i := len(eras) - 1
	if t != Latest {
		i = slices.IndexFunc(eras, func(e era) bool { return e.err == nil && e.span().From <= t && t <= e.span().Through })
	} else if t = current.head.Through; current.err != nil {
		return nil, current.err
	}
	if i < 0 {
		c := coverageOf(eras)
		return nil, errors.Join(fmt.Errorf("%w; it covers %v", ErrNotCovered, c), c.Unreadable)
	}
	m := &Moment{Time: t, era: eras[i], ended: i < len(eras)-1}
	for _, e := range eras[i:] {
		m.epochs = max(m.epochs, e.head.Epochs)
	}
	m.Setup, err = history.ReadSetup(m.era.dir)
	return m, err
}

// Build checks every byte that the moment needs, and writes its store to a new folder. Damage to later
// changes is no obstacle, and is returned as a warning.
func (m *Moment) Build(ctx context.Context, dir string) (warning, err error) {
	if err := verify(ctx, m.era.store, m.era.manifest.Files); err != nil {
		return nil, err
	}
	if err := copyFiles(m.era.store, dir, m.era.manifest.Files); err != nil {
		return nil, err
	}
	err = change(dir, func(s store.Store) error {
		r, err := state.NewReplayer(s, m.epochs)
		if err != nil {
			return err
		}
		var reached uint64
		err = m.era.read(ctx, func(_ uint64, row *history.Row) error {
			if reached = row.Time; row.Time > m.Time {
				return r.Foresee(row.Change)
			}
			return r.Apply(row.Change)
		})
		if errors.Is(err, host.ErrDamaged) && reached > m.Time {
			warning, err = err, nil
		} else if errors.Is(err, host.ErrDamaged) {
			err = m.era.beforeDamage(reached, err)
		}
		if err == nil && (warning != nil || m.ended) {
			err = r.FenceAll()
		}
		if err == nil {
			err = r.Adopt(m.Setup.Settings.List)
		}
		if err != nil {
			return err
		}
		return r.Finish()
	})
	return warning, err
}

// beforeDamage adds to an error the moments that can be restored despite it.
func (e *era) beforeDamage(reached uint64, damage error) error {
	if from := e.span().From; reached > from {
		return fmt.Errorf("%w\nThe history is sound from %v", damage, Span{from, reached - 1})
	}
	return damage
}

// errEnough ends a read early.
var errEnough = errors.New("no more rows are wanted")

// read visits the rows that the base lacks, in order, until visit fails.
func (e *era) read(ctx context.Context, visit func(segment uint64, row *history.Row) error) (failure error) {
	c := e.manifest.History
	err := history.Read(e.dir, e.head, c.Segment, func(segment uint64, row *history.Row) bool {
		if failure = ctx.Err(); failure == nil && row.Time > c.From {
			failure = visit(segment, row)
		}
		return failure == nil
	})
	if errors.Is(failure, errEnough) {
		return err
	}
	return errors.Join(err, failure)
}

// verify checks every byte of the era.
func (e *era) verify(ctx context.Context) error {
	if e.err != nil {
		return e.err
	}
	// The history comes first, so that damage to the base does not hide a newer format there.
	_, err := history.ReadSetup(e.dir)
	if err := errors.Join(err, e.read(ctx, func(uint64, *history.Row) error { return nil })); err != nil {
		return err
	}
	return verify(ctx, e.store, e.manifest.Files)
}
