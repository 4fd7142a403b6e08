package link

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// fan is how many new sizes a round of a search tries.
	fan = 8
	// searchRounds is enough to find any size to the byte. Each round also tries the old size
	// again, so chance losses seldom pass for a narrow path.
	searchRounds = 6
)

// sizer finds the largest datagram that a path carries, in rounds of probes.
//
// A round sends its largest probe first, and one of wire.MinProbe bytes last. When that one is
// echoed, the others have had their chance, so a search needs no timeout. A round in which it is
// not echoed says nothing about sizes.
//
// At rest, a round checks that size still fits and that one byte more does not. If either has
// changed, a search begins, and each of its rounds narrows the range by a factor of fan.
type sizer struct {
	// size is what the path is taken to carry, and full the most that is ever sent.
	size, full int
	// best is the largest probe echoed in this search or, at rest, in this round.
	best int
	// left counts the rounds that remain of a search, and step is the distance between their probes.
	left, step int
}

func newSizer(full int) sizer { return sizer{size: full, full: full} }

// beginRound returns the sizes to probe, in order.
func (s *sizer) beginRound() []int {
	sizes := []int{wire.MinProbe, s.size}
	if s.left == 0 {
		s.best = 0
		sizes = append(sizes, min(s.size+1, s.full))
	} else {
		sizes = append(sizes, s.full)
		for i := range fan {
			sizes = append(sizes, min(s.best+(i+1)*s.step, s.full))
		}
	}
	slices.SortFunc(sizes, func(a, b int) int { return b - a })
	return slices.Compact(sizes)
}

func (s *sizer) onEcho(size int) { s.best = max(s.best, min(size, s.full)) }

// confirmed reports whether the path is at rest, and this round has found it unchanged.
func (s *sizer) confirmed() bool { return s.left == 0 && s.best == s.size }

// endRound draws the conclusion from a round whose last probe was echoed.
func (s *sizer) endRound() {
	switch {
	case s.confirmed():
	case s.left == 1 || s.best == s.full:
		s.size, s.left = s.best, 0
	case s.left == 0:
		s.left, s.step = searchRounds, divideUp(s.full-s.best, fan)
	default:
		s.left, s.step = s.left-1, divideUp(s.step, fan)
	}
}

func divideUp(n, by int) int { return (n + by - 1) / by }
