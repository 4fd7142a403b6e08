package wire

import (
	"errors"
	"time"
)

const (
	// MaxTTL bounds a time to live.
	MaxTTL = 100 * 365 * 24 * time.Hour
	// MaxDeadline is the last Unix millisecond that RFC 3339 can spell.
	MaxDeadline = 253_402_300_799_999
)

// checkLife is for an op that gives a deadline: Millis from now if that is set, and else Offset.
func (op *Op) checkLife() error {
	switch {
	case op.Millis > uint64(MaxTTL.Milliseconds()):
		return errors.New("a time to live is over the limit of 100 years")
	case op.Offset > MaxDeadline:
		return errors.New("a deadline is after the year 9999")
	}
	return nil
}

// AppendSweep encodes the item, alone in a cut, that removes expired keys. It has no fields.
func AppendSweep(dst []byte) []byte { return endItem(beginItem(dst, ItemSweep), len(dst)) }

// Grant is the Number of an OpGetToCache: a Subscription, and how long a key with a deadline may be served.
//
//	life in units of 16 ms, or 0 for no limit, 8 bits | Subscription
type Grant uint64

const (
	grantLifeShift = 56
	grantLifeUnit  = 16 * time.Millisecond
)

// For limits a grant to a life, from when it was asked for. If that is too short to use, the result is 0.
func (g Grant) For(life time.Duration) Grant {
	units := min(life, MaxCacheLease) / grantLifeUnit
	if g == 0 || units <= 0 {
		return 0
	}
	return Grant(g.Subscription()) | Grant(units)<<grantLifeShift
}

// Subscription returns that under which the key was granted.
func (g Grant) Subscription() Subscription { return Subscription(g & (1<<grantLifeShift - 1)) }

// Life returns the limit, or 0 if there is none.
func (g Grant) Life() time.Duration { return time.Duration(g>>grantLifeShift) * grantLifeUnit }
