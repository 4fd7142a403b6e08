// Package reply has the types by which both writes and reads are answered. It holds no state.
package reply

import (
	"net/netip"

	"github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Origin is where an answer goes.
type Origin struct {
	Addr   netip.AddrPort
	Client uint64
	Log    int
	Seal   seal.Client
}

// Func is called on any thread with a whole answer, and owns its Data. The token
// is valid only during the call. One lane may answer for another's log.
type Func func(to Origin, answer wire.Answer, token *wire.Vector)
