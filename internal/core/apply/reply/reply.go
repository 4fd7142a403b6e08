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
	// Relayed marks a read for which the leader gave the index. Its answer may have to wait for the leader too.
	Relayed bool
}

// Func is called on any thread with a whole answer, and owns its Data. The token
// is valid only during the call. One lane may answer for another's log.
type Func func(to Origin, answer wire.Answer, token *wire.Vector)
