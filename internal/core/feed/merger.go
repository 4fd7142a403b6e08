package feed

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// keptRows is the most rows that a merger keeps room for between batches.
const keptRows = 1 << 14

// merger takes the sources' pieces in the order of their positions, and gathers their rows into batches.
type merger struct {
	raw  bool
	keys wire.Range
	// Every row before position has been given. None is given from until on.
	position, until Position
	// told is the position that the last batch named.
	told Position
	// piece is what is left of the one being read.
	piece record.Piece
	// rows is the batch so far. given says that it has been returned, and is to be emptied.
	rows  []Row
	given bool
}

// next returns a batch, or one without rows if only the position has moved.
func (m *merger) next(sources []*source) (_ Batch, ok bool, _ error) {
	if m.given {
		clear(m.rows)
		if m.rows, m.given = m.rows[:0], false; cap(m.rows) > keptRows {
			m.rows = nil
		}
	}
	for {
		if len(m.piece.Rows) == 0 {
			s := earliest(sources)
			front := s.front()
			switch stops := len(s.pieces) == 0 || !front.Before(m.until); {
			case len(m.rows) > 0 && !m.continuesAt(front):
				return m.give(front), true, nil
			case stops && len(m.rows) > 0:
				return Batch{}, false, nil
			case stops:
				m.moveTo(front)
				ok, m.told = m.told.Time < m.position.Time, m.position
				return Batch{Time: m.position.Resolved(), Next: m.position}, ok, nil
			}
			m.piece = s.pop()
		}
		if ended, err := m.readPiece(); ended || err != nil {
			return m.give(m.piece.At), err == nil, err
		}
	}
}

func earliest(sources []*source) *source {
	first := sources[0]
	for _, s := range sources[1:] {
		if s.front().Before(first.front()) {
			first = s
		}
	}
	return first
}

// continuesAt reports whether the batch so far may have more rows at or after a position.
func (m *merger) continuesAt(p Position) bool {
	last := m.rows[len(m.rows)-1].Next
	if last.Transaction != 0 {
		p.Shard, p.Log = last.Shard, last.Log
	}
	p.Row = last.Row
	return !last.Before(p)
}

// readPiece adds rows to the batch until the piece is used up, or the next batch begins.
func (m *merger) readPiece() (ended bool, err error) {
	var row record.Row
	for p := &m.piece; len(p.Rows) > 0; {
		rest, skipped, ok := row.Cut(p.Rows)
		switch {
		case !ok:
			return false, fmt.Errorf("a row of the feed from shard %d is a %w", p.At.Shard, wire.ErrMalformed)
		case row.First && len(m.rows) > 0 && p.At.Transaction == 0:
			return true, nil
		}
		wanted := skipped == 0 && !p.At.Before(m.position) && (m.raw || row.Touches(m.keys))
		if p.Rows, p.At.Row = rest, p.At.Row+max(skipped, 1); wanted {
			m.rows = append(m.rows, Row{m.clip(row), p.At})
		}
	}
	return false, nil
}

// clip cuts a range deletion down to the keys that are read.
func (m *merger) clip(row record.Row) record.Row {
	if row.Kind == store.DeleteRange && !m.raw {
		deleted := wire.Range{From: row.Key, To: row.Value}.Clip(m.keys)
		row.Key, row.Value, row.Unbounded = deleted.From, deleted.To, row.Unbounded && len(m.keys.To) == 0
	}
	return row
}

// give ends the batch. No row that is wanted lies between it and next.
func (m *merger) give(next Position) Batch {
	if len(m.rows) == 0 {
		return Batch{}
	}
	at := m.rows[0].Next
	m.moveTo(next)
	m.told, m.given = m.position, true
	return Batch{Time: at.Time, Transaction: at.Transaction, Rows: m.rows, Next: m.position}
}

func (m *merger) moveTo(p Position) {
	if m.until.Before(p) {
		p = m.until
	}
	if m.position.Before(p) {
		m.position = p
	}
}
