package peers

import (
	"time"

	"go.etcd.io/raft/v3/tracker"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/raftlog/internal/storage"
	"github.com/eyewall-io/eyewall/raftlog/internal/transport"
)

// Peer is another replica, as one log sees it.
type Peer struct {
	transport.Route
	// Reader reads back the entries that this follower needs and the cache no longer has.
	Reader storage.Reader

	votes, reader bool
	report        report
	heardAt       time.Time
	// held is a committed index that the peer is known to have had.
	held      uint64
	rejoining bool
	nonce     uint64
	// savedMembers is the version of the membership that it has saved.
	savedMembers uint32

	// These are a leader's view of a follower, as of the last acknowledgement or tick.
	match                    uint64
	needsCheckpoint, keepsUp bool

	queue
	thrift thrift
	pace   pace
}

// Silent returns the time since a datagram last came from the peer's own port for this log.
func (p *Peer) Silent(now time.Time) time.Duration { return now.Sub(p.heardAt) }

// Held returns a committed index that the peer is known to have had. Every message tells it
// so, which is how it finds out that its whole folder was put back from an older copy.
func (p *Peer) Held() uint64 { return p.held }

// Match returns the last entry that a follower has acknowledged to this leader.
func (p *Peer) Match() uint64 { return p.match }

// Nonce returns what a pulse to the peer must echo.
func (p *Peer) Nonce() uint64 { return p.nonce }

// Rejoining reports whether the peer has lost state, and does not vote yet.
func (p *Peer) Rejoining() bool { return p.rejoining }

// SetRejoining records what the peer's latest Raft message says about that.
func (p *Peer) SetRejoining(rejoining bool) { p.rejoining = rejoining }

// OnPulse records what the peer says about itself.
func (p *Peer) OnPulse(pulse *wire.Pulse) {
	p.nonce, p.held, p.Lanes = pulse.Nonce, max(p.held, pulse.Held), int(pulse.Lanes)
	p.rejoining, p.report = p.rejoining || pulse.Rejoining, reportOf(pulse)
	if pulse.Saved {
		p.savedMembers = pulse.Members.Version
	}
}

// OnAck records that a follower has the log through index. size gives an entry's bytes.
func (p *Peer) OnAck(now time.Time, index, commit uint64, size func(index uint64) int) {
	if index > p.match {
		p.earn(now, index, commit, size)
		p.match = index
	}
	p.thrift.appends.stop(now, index)
	// A later leader may replace an uncommitted entry, so lacking one is no sign of lost state.
	p.held = max(p.held, min(p.match, commit))
}

// Observe takes the Raft library's view of a follower, and reports whether the follower
// needs a checkpoint, because the next entry for it has been trimmed.
func (p *Peer) Observe(progress *tracker.Progress, base, commit uint64) (needsCheckpoint bool) {
	p.keepsUp = progress.State == tracker.StateReplicate && progress.Match+InflightEntries >= commit
	if p.needsCheckpoint = progress.Next <= base; p.needsCheckpoint {
		p.appends, p.keepsUp = nil, false
	}
	return p.needsCheckpoint
}

// ResetProgress forgets all that holds only for one spell of leadership.
func (p *Peer) ResetProgress() {
	p.match, p.needsCheckpoint, p.keepsUp = 0, false, false
	p.queue, p.thrift, p.Reader = queue{ack: p.ack}, thrift{}, storage.Reader{}
}
