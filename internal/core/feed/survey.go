package feed

import (
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// A shard that is not ready is asked again after a pause, which doubles within these bounds.
	minPause = time.Millisecond
	maxPause = 200 * time.Millisecond
)

// survey visits the present owners of some keys, in the order of their ranges. It stays with each
// until that has come to a time, and has finished the transactions that it must wait for.
type survey struct {
	link *link
	// left is the keys whose owners have yet to be seen.
	left wire.Range
	// reach is the time that all of an owner's logs must have come to.
	reach uint64
	// settles makes it wait for what an owner had prepared when it was first asked, by preparedBy.
	// Such a transaction may have been acknowledged, at a time that this owner does not know yet.
	settles    bool
	preparedBy uint64

	// head is the owner's, and aside is a tick for it or a look at shard 0.
	head, aside *call
	doubted     bool
	pause       time.Duration
	resumeAt    time.Time

	owners []record.Head
	done   bool
}

// advance returns when to call it again, if no call ends before. That is zero for never.
func (s *survey) advance() (next time.Time, err error) {
	if k := take(&s.aside); k != nil {
		if err := s.afterAside(k); err != nil {
			return next, err
		}
	}
	if k := take(&s.head); k != nil {
		if err := s.afterHead(k); err != nil {
			return next, err
		}
	}
	switch {
	case s.done || s.head != nil || s.aside != nil:
	case s.link.now.Before(s.resumeAt):
		next = s.resumeAt
	default:
		s.head = s.link.read(caller.Target{}, wire.Op{Code: wire.OpFeedHead, Key: s.left.From}, 0)
	}
	return next, nil
}

func headOf(k *call) (record.Head, error) {
	switch {
	case errors.Is(k.err, caller.ErrInvalid):
		return record.Head{}, errors.Join(ErrOff, k.err) // the leader's release has no feed
	case k.err != nil:
		return record.Head{}, k.err
	}
	return record.ParseHead(k.result.Data)
}

func (s *survey) afterAside(k *call) error {
	doubted := s.doubted
	if s.doubted = false; !doubted {
		return k.err
	}
	first, err := headOf(k)
	if err == nil && !first.On {
		return ErrOff
	}
	return err
}

func (s *survey) afterHead(k *call) error {
	h, err := headOf(k)
	if err != nil {
		return err
	}
	if s.preparedBy == 0 {
		s.preparedBy = h.Latest
	}
	switch {
	case !h.On && h.Shard == 0:
		return ErrOff
	case !h.On: // the setting may be on its way from shard 0
		s.aside, s.doubted = s.link.read(caller.AtShard(0), wire.Op{Code: wire.OpFeedHead}, 0), true
	case h.Reached < s.reach:
		s.aside = s.link.tick(h.Shard)
	case s.settles && h.Prepared != 0 && h.Prepared <= s.preparedBy:
	default:
		s.owners, s.pause, s.preparedBy = append(s.owners, h), 0, 0
		s.left.From = h.Range.To
		s.done = len(h.Range.To) == 0 || s.left.Empty()
		return nil
	}
	s.resumeAt, s.pause = s.link.now.Add(s.pause), min(max(2*s.pause, minPause), maxPause)
	return nil
}

// latest returns a time that covers all that the owners had written.
func (s *survey) latest() (time uint64) {
	for i := range s.owners {
		time = max(time, s.owners[i].Latest)
	}
	return time
}
