package feed

import (
	"fmt"
	"math"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// source is one shard, as far as it has been read.
type source struct {
	shard uint16
	// generation is the least at which it has done its part in every handoff that the Reader knows of.
	generation uint32
	// pieces, of so many bytes, have all its rows that have not been given, up to next.
	pieces []record.Piece
	bytes  uint64
	next   Position
	// head is from its last page, and stalled says that that page brought it no further.
	head    record.Head
	stalled bool
	// movedAt is when next last rose.
	movedAt time.Time
	// spent says that it has nothing beyond next, unless a handoff brings it a range.
	spent bool

	page, tick *call
	// ticked is the time that the last tick was to pass.
	ticked uint64
	// silentSince is when it was first asked for the page that it owes, or zero.
	silentSince time.Time
}

// end is after every row.
var end = Position{Time: math.MaxUint64}

// front returns the least position at which it may have a row that has not been given.
func (s *source) front() Position {
	switch {
	case len(s.pieces) > 0:
		return s.pieces[0].At
	case s.spent:
		return end
	}
	return s.next
}

func (s *source) pop() record.Piece {
	p := s.pieces[0]
	s.pieces[0], s.pieces, s.bytes = record.Piece{}, s.pieces[1:], s.bytes-uint64(len(p.Rows))
	return p
}

// takePage takes in the answer to a request from next, and returns the neighbours that it names.
func (s *source) takePage(data []byte, keys wire.Range) ([]record.Neighbour, error) {
	p, err := record.ParsePage(data)
	switch {
	case err != nil || p.Shard != s.shard:
		return nil, fmt.Errorf("a page of the feed from shard %d is a %w", s.shard, wire.ErrMalformed)
	case !p.On:
		return nil, ErrOff
	case s.next.Time < p.Floor:
		return nil, fmt.Errorf("%w: changes from %s are needed, and shard %d has them from %s", ErrTooOld, Time(s.next.Time), s.shard, Time(p.Floor))
	}
	if s.stalled = !s.next.Before(p.Next); !s.stalled {
		s.next = p.Next
	}
	for _, piece := range p.Pieces {
		s.pieces, s.bytes = append(s.pieces, piece), s.bytes+uint64(len(piece.Rows))
	}
	s.head, s.silentSince = p.Head, time.Time{}
	s.spent = (p.Retired || !p.Range.Overlaps(keys)) && p.Generation >= s.generation && s.next.Time > p.Reshaped
	return p.Neighbours, nil
}

// Time spells a hybrid time as RFC 3339 does, with all nine digits.
func Time(hybrid uint64) string {
	return time.Unix(0, int64(min(hybrid, wire.MaxTime))).UTC().Format("2006-01-02T15:04:05.000000000Z")
}
