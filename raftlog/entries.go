package raftlog

import (
	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
	"github.com/eyewall-io/eyewall/raftlog/internal/storage"
)

const (
	// maxBacklog bounds the datagrams that queue in a leader, and so the wait under overload.
	maxBacklog = 2048
	// maxReplayAhead bounds the entries that are read back from the flashlog and not yet
	// executed. They are on the heap, where the log's share of the arena does not limit them.
	maxReplayAhead = 256
)

func (l *raftLog) SetShare(buffers int) { l.cfg.Share = buffers }

// Room lets a quarter of the share wait to be executed, and a half to be drained.
// The rest is for gang parts, which are never refused, and for following.
func (l *raftLog) Room() bool {
	backlog := l.store.BuffersAfter(l.cfg.Host.Executed())
	return backlog < min(l.cfg.Share/4, maxBacklog) && l.store.Buffers() < l.cfg.Share/2 && !l.peers.Outpacing(l.now, l.commit)
}

// roomToFollow refuses entries only while the disk or the state machine has work that will
// free buffers. A log with neither may be what a gang waits for, and refusing would deadlock.
func (l *raftLog) roomToFollow() bool {
	return l.store.Buffers() < l.cfg.Share*3/4 ||
		l.store.Undrained() == 0 && l.store.Staged() == 0 && l.cfg.Host.Executed() >= l.commit
}

func (l *raftLog) Propose(spans []nvm.Span) (index uint64, ok bool) { return l.propose(spans, 0) }

func (l *raftLog) propose(spans []nvm.Span, flags uint8) (index uint64, ok bool) {
	if l.raft.Propose(payload.Descriptor(payload.Datagrams(spans, wire.MaxChunk(l.cfg.MTU)))) != nil {
		return 0, false
	}
	e := l.store.BeginProposal(spans, flags)
	l.drive()
	l.store.EndProposal()
	l.peers.Charge(payload.Size(spans), l.commit)
	return e.Index, true
}

func (l *raftLog) Next() (consensus.Entry, bool) {
	index := l.delivered + 1
	if index > l.stable || index <= l.store.Base() {
		return consensus.Entry{}, false
	}
	if index < l.store.FirstCached() && l.delivered-l.cfg.Host.Executed() >= maxReplayAhead {
		return consensus.Entry{}, false
	}
	e := l.load(&l.replay, index)
	if e == nil {
		return consensus.Entry{}, false
	}
	l.delivered = index
	return e.Entry, true
}

// load returns an entry with a good payload, or nil while that is being read or mended.
func (l *raftLog) load(r *storage.Reader, index uint64) *storage.Entry {
	if l.mender.Has(index) {
		return nil
	}
	e, damaged := l.store.Load(r, index)
	if damaged != 0 {
		if l.Damaged(damaged); index < l.store.FirstCached() {
			return l.load(r, index) // the read that failed may have got this far
		}
	}
	return e
}

// evict frees the entries that are drained and executed.
func (l *raftLog) evict() {
	if !l.store.CanEvict() {
		return
	}
	keep := storage.Retention{
		Executed: l.cfg.Host.Executed(), Delivered: l.delivered, Wanted: l.store.Last() + 1, Budget: l.cfg.Share / 8,
		// A log that waits for a checkpoint executes nothing, but the quorum may need it to go on taking entries.
		Undelivered: l.checkpointWanted() != 0 && l.cfg.Flash.Size() < l.cfg.MaxFlash,
	}
	if l.Leads() {
		// A follower that is only just behind is then served from memory.
		keep.Wanted = l.peers.Slowest(l.now, l.store.Last()) + 1
	}
	l.store.Evict(keep)
}
