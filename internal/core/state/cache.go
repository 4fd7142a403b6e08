package state

import (
	"bytes"

	"github.com/eyewall-io/eyewall/internal/core/cache/footprint"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Standing says how far a session has come. It is zero for one that is new or evicted.
func (s *State) Standing(log int, id uint64) footprint.Standing {
	session := s.logs[log].sessions.byID[id]
	if session == nil {
		return footprint.Standing{}
	}
	return footprint.Standing{Seq: session.seq, Size: session.size, Joined: bytes.Clone(session.joined)}
}

// getToCache is a get that passes on the subscription, if any, which the leader has written into the op.
func (v *View) getToCache(op *wire.Op) (wire.Result, error) {
	value, found, deadline, err := v.getKey(op.Key, op.ID != 0)
	result := lookupResult(value, found)
	result.Number = uint64(v.grantUntil(wire.Grant(op.ID), deadline))
	return result, err
}

// The leader answers a proper OpRevocations itself, so one that gets here is not.
var strayRevocations = refusal("revocations must be asked of the leader, alone in a linearizable query")
