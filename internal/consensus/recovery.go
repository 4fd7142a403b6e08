package consensus

import (
	"github.com/eyewall-io/eyewall/internal/core/meta"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/nvm"
)

// Found is what a replica's folder says about one log.
type Found struct {
	Log   int
	State meta.LogState
	// Applied is where the state machine stands, and Members what it knows.
	Applied wire.Position
	Members wire.Members
	// Flash is the flashlog, and InFlash what opening it found.
	Flash   flash.Log
	InFlash flash.Recovery
	InRing  nvm.RecoveredLog
	// Lost says that something is already known to be missing. Otherwise the first
	// sign of that goes to RecordLoss, which must make it durable before it returns.
	Lost       bool
	RecordLoss func(cause string) error
}

// Start is where a recovered log resumes.
type Start struct {
	// State must be saved before the log runs.
	State meta.LogState
	// Terms holds where each term starts. The first is the last trimmed entry.
	Terms                 []wire.Position
	Last, Commit, Applied uint64
	Members               wire.Members
	// Changes are the membership entries after Applied.
	Changes []Change
	// Damaged are the entries that must be mended.
	Damaged []uint64
}

// Rejoin makes the log start as one that has lost state, and so may not vote.
func (s *Start) Rejoin() { s.State.AskingTerms, s.State.Held = true, 0 }

// Change is a membership entry that has not taken effect. Its version is 0
// while the entry is damaged.
type Change struct {
	Index   uint64
	Members wire.Members
}
