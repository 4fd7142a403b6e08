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
	// warning says why Setup is an older one.
	warning error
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
		i = slices.IndexFunc(eras, func(e era) bool { return e.based && e.span().From <= t && t <= e.span().Through })
	} else if t = current.head.Through; current.err != nil {
		return nil, fmt.Errorf("%w\nWithout it, the backup covers %v", current.err, coverageOf(eras))
	}
	if i < 0 {
		c := coverageOf(eras)
		return nil, errors.Join(fmt.Errorf("%w; it covers %v", ErrNotCovered, c), c.Unreadable)
	}
	m := &Moment{Time: t, era: eras[i], ended: i < len(eras)-1}
	for _, e := range eras[i:] {
		m.epochs = max(m.epochs, e.head.Epochs)
	}
	if m.Setup, err = history.ReadSetup(m.era.dir); errors.Is(err, host.ErrDamaged) {
		m.Setup = history.Setup{Encrypt: m.era.manifest.Encrypt, Boundaries: m.era.manifest.Boundaries}
		m.warning, err = fmt.Errorf("the settings and the boundaries are the base's, since %w", err), nil
	}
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
		if errors.Is(err, host.ErrDamaged) && m.Time <= m.era.soundThrough(reached) {
			warning, err = fmt.Errorf("this moment is sound, but later ones are not: %w", err), nil
		} else if errors.Is(err, host.ErrDamaged) {
			err = fmt.Errorf("%w\nThe history is sound from %v", err, Span{m.era.span().From, m.era.soundThrough(reached)})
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
	return errors.Join(m.warning, warning), err
}

// soundThrough returns the last moment that is whole if the rows end with one of a time, or with none for 0.
func (e *era) soundThrough(reached uint64) uint64 { return max(e.span().From+1, reached) - 1 }

// errEnough ends a read early.
var errEnough = errors.New("no more rows are wanted")

// read visits the rows that the base lacks, in order, until visit fails.
func (e *era) read(ctx context.Context, visit func(segment uint64, row *history.Row) error) (failure error) {
	if e.err != nil {
		return e.err
	}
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

// verify checks every byte of an era that is based. With damage, it returns the last moment before that.
func (e *era) verify(ctx context.Context) (sound uint64, err error) {
	if _, err := history.ReadSetup(e.dir); errors.Is(err, host.ErrNewerFormat) {
		return 0, err // other faults in it go when it is next written
	}
	var reached uint64
	err = e.read(ctx, func(_ uint64, row *history.Row) error { reached = row.Time; return nil })
	if damage := verify(ctx, e.store, e.manifest.Files); damage != nil {
		return e.span().From - 1, errors.Join(err, damage)
	}
	return e.soundThrough(reached), err
}
