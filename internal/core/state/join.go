package state

import (
	"bytes"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Rows is part of what one shard's store holds about a range, on its way into a Joiner.
type Rows struct {
	// Pairs is as in a wire.Page. Resume is where the next part begins, or empty after the last.
	Pairs  []byte `json:"pairs"`
	Resume []byte `json:"resume"`
	// Epochs, HighBytes and Expiry are as in a wire.Legacy.
	Epochs    uint64 `json:"epochs"`
	HighBytes uint64 `json:"high_bytes"`
	Expiry    uint64 `json:"expiry"`
}

// ReadRows reads about budget bytes of a range's keys and streams, from an earlier part's Resume. A
// range that begins at the first key brings the settings too. r must not change between the parts.
func ReadRows(r store.Reader, names wire.Range, cursor []byte, budget int) (Rows, error) {
	p, err := readProgress(r)
	if err != nil {
		return Rows{}, err
	}
	if s := &p.shard; (s.Retired || !s.Range.Covers(names)) && (s.Handoff == nil || !s.Handoff.Range.Covers(names)) {
		return Rows{}, fmt.Errorf("shard %d does not hold %v", s.ID, names)
	}
	runs := []store.Range{{Family: store.Keys, From: names.From, To: names.To}, {Family: store.Streams, From: []byte{tagPiece + 1}}}
	if len(names.From) == 0 {
		runs = append(runs, tagged(store.Meta, tagSetting, wire.Range{}))
	}
	runs = append(runs, tagged(store.Meta, tagRetention, names))

	rows := Rows{Epochs: p.highestEpoch(), HighBytes: p.highBytes, Expiry: p.expiry.latest()}
	if h := p.shard.Handoff; h != nil {
		rows.Expiry = max(rows.Expiry, h.Legacy.Expiry)
	}
	var row []byte
	var damage error
	for _, run := range runs {
		if row = rowKey(row[:0], run.Family, run.From); bytes.Compare(row, cursor) < 0 {
			if run.From = cursor[1:]; cursor[0] != row[0] || (wire.Range{From: run.From, To: run.To}).Empty() {
				continue
			}
		}
		err := r.Scan(run.Family, run.From, run.To, func(key, value []byte) bool {
			if row = rowKey(row[:0], run.Family, key); budget <= 0 {
				rows.Resume = bytes.Clone(row)
				return false
			}
			budget -= len(row) + len(value) + rowFraming
			// Chunks are not in the order of their streams' names, so others' are passed over one by one.
			if run.Family == store.Streams {
				if name, ok := nameInRow(row); isQueued(key) {
					return true // the queue is built anew
				} else if !ok {
					damage = malformed("key of a stream")
					return false
				} else if !names.Has(name) {
					return true
				}
			}
			rows.Pairs = wire.AppendBytes(wire.AppendBytes(rows.Pairs, row), value)
			return true
		})
		if err == nil {
			err = damage
		}
		if err != nil || len(rows.Resume) > 0 {
			return rows, err
		}
	}
	return rows, nil
}

// Joiner fills an empty store with ranges that do not overlap. The result is as Rebase leaves the
// store of a cluster that has never been split.
type Joiner struct {
	store    store.Store
	batch    store.Batch
	progress Progress
	expiry   uint64
}

// NewJoiner returns a Joiner that writes to s.
func NewJoiner(s store.Store) *Joiner {
	return &Joiner{store: s, progress: Progress{level: wire.Level2}}
}

// Add writes rows.
func (j *Joiner) Add(rows *Rows) error {
	j.batch.Reset()
	for page := (wire.Page{Pairs: rows.Pairs}); len(page.Pairs) > 0; {
		row, value, ok := page.Next()
		if !ok || len(row) == 0 || store.Family(row[0]) >= store.Families {
			return fmt.Errorf("%w: a row of a shard", wire.ErrMalformed)
		}
		j.batch.Put(store.Family(row[0]), row[1:], value)
	}
	p := &j.progress
	p.epochBase, p.highBytes = max(p.epochBase, rows.Epochs), max(p.highBytes, rows.HighBytes)
	if j.expiry = max(j.expiry, rows.Expiry); j.batch.Len() == 0 {
		return nil
	}
	return j.store.Write(&j.batch)
}

// Finish makes the store whole and durable.
func (j *Joiner) Finish() error {
	j.batch.Reset()
	forgetMemberSettings(&j.batch)
	if err := j.progress.startExpiryAnew(j.store, &j.batch, j.expiry); err != nil {
		return err
	}
	return j.progress.flushWith(j.store, &j.batch)
}

// SeedMap gives a store that has just been rebased the first version of a map, and flushes.
func SeedMap(s store.Store, encoded []byte) error {
	var b store.Batch
	b.Put(store.Meta, mapVersionKey, wire.AppendVarints(nil, 1))
	b.Put(store.Meta, mapKey, encoded)
	if err := s.Write(&b); err != nil {
		return err
	}
	return s.Flush()
}
