package steward

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// merge hands one slice from the start of the right shard to the left one. Only that slice pauses, from
// the yield until the left shard extends. The two need share no host.
func (r *round) merge(left, right *shardmap.Shard) error {
	if err := r.needLeaders(left.ID, right.ID); err != nil {
		return err
	}
	giver, err := r.keeper.shard(right.ID)
	if err == nil && giver.Handoff == nil && !giver.Retired {
		giver, err = r.yieldSlice(left.ID, giver)
	}
	if err != nil {
		return err
	}
	if h := giver.Handoff; h != nil {
		if done, err := r.handOver(right.ID, h); !done {
			return err
		}
		if err := r.shed(right.ID, h.Generation); err != nil {
			return err
		}
	}
	return r.recordSlice(left.ID, giver)
}

func (r *round) yieldSlice(left uint16, giver wire.ShardState) (wire.ShardState, error) {
	// With no handoff pending, the heir's generation stays as it is until the giver's changes.
	heir, err := r.keeper.shard(left)
	if err != nil {
		return giver, err
	}
	slice := giver.Range
	measured, err := r.keeper.query(giver.ID, wire.Op{Code: wire.OpMeasure, Key: slice.From, Bytes: r.cfg.Timing.SliceBytes})
	if err != nil {
		return giver, err
	}
	if len(measured.Data) > 0 {
		slice.To = measured.Data
	}
	return r.yield(giver.ID, wire.Handoff{Heir: left, Generation: giver.Generation + 1, HeirGeneration: heir.Generation, Range: slice})
}

const (
	// pageBytes is how much one step of a handoff carries.
	pageBytes = 512 << 10
	// pagesPerRound keeps a slice that cannot be divided, such as a long stream, from holding up all else.
	pagesPerRound = 64
)

// cursor is how far the slice of a generation has been copied. A new steward copies it all again.
type cursor struct {
	generation uint32
	next       []byte
}

// handOver reports whether the heir now serves what the giver has yielded.
func (r *round) handOver(giver uint16, h *wire.Handoff) (done bool, err error) {
	if copied, err := r.copySlice(giver, h); !copied || err != nil {
		return false, err
	}
	if _, err := r.keeper.step(h.Heir, wire.Op{Code: wire.OpExtend, Value: h.Append(nil)}); err != nil {
		return false, err
	}
	heir, err := r.keeper.shard(h.Heir)
	if err == nil && heir.Generation <= h.HeirGeneration {
		err = fmt.Errorf("shard %d has not taken over what was yielded to it", h.Heir)
	}
	return err == nil, err
}

// copySlice copies some pages, and reports whether the heir has them all.
func (r *round) copySlice(giver uint16, h *wire.Handoff) (done bool, err error) {
	at := r.cursors[giver]
	if at.generation != h.Generation {
		at = cursor{generation: h.Generation}
	}
	for range pagesPerRound {
		export := wire.Op{Code: wire.OpExport, Epoch: uint64(h.Generation), Key: at.next, Bytes: min(pageBytes, r.cfg.Timing.SliceBytes/2)}
		exported, err := r.keeper.query(giver, export)
		if err != nil {
			return false, err
		}
		page, err := wire.ParsePage(exported.Data)
		if err != nil {
			return false, err
		}
		switch outcome, err := r.keeper.step(h.Heir, wire.Op{Code: wire.OpAbsorb, Key: h.Append(nil), Value: page.Pairs}); {
		case err != nil:
			return false, err
		case outcome == wire.Locked:
			return false, errors.New("its neighbour cannot take data yet")
		case outcome == wire.ConditionFailed, len(page.Resume) == 0: // the former if it has extended already
			delete(r.cursors, giver)
			return true, nil
		}
		at.next = bytes.Clone(page.Resume)
		r.cursors[giver] = at
	}
	r.pause = 0
	return false, nil
}

// recordSlice moves the boundary in the map to where the giver, which has shed all that it yielded,
// has it. It ends the job if that was everything.
func (r *round) recordSlice(left uint16, giver wire.ShardState) error {
	heir, err := r.keeper.shard(left)
	if err != nil {
		return err
	}
	if !giver.Retired && string(heir.Range.To) != string(giver.Range.From) {
		return errOvertaken // by another steward's next slice
	}
	return r.edit(func(m *shardmap.Map) {
		l, right := m.Shard(left), m.Shard(giver.ID)
		l.To, l.Generation = heir.Range.To, heir.Generation
		right.From, right.Generation = giver.Range.From, giver.Generation
		if giver.Retired {
			r.cfg.Logger.Info("two shards have merged", "shard", left, "merged", giver.ID)
			l.Job, right.Job = shardmap.Job{}, shardmap.Job{Kind: shardmap.Lingering, Key: right.Job.Key}
			right.Empty, right.From, right.To = true, nil, nil
		}
	})
}
