package raftlog

import (
	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/chain"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
	"github.com/eyewall-io/eyewall/raftlog/internal/peers"
	"github.com/eyewall-io/eyewall/raftlog/internal/storage"
)

// This file does what package chain asks of a leader. A follower's part is in relay.go.

func (l *raftLog) SetChained(on bool) { l.chainWanted = on }

// tickChain starts, advances or ends a leader's chain.
func (l *raftLog) tickChain() {
	switch {
	case l.chain == nil && l.chainWanted && l.Established():
		l.chain = chain.New(chain.Config{Self: l.cfg.Self, Term: l.state.Term, Entries: l.store, Window: l.window}, l.members.Current())
	case l.chain == nil:
		return
	case !l.chainWanted:
		l.chain.Dissolve()
		l.feedChain()
		l.chain = nil
		return
	}
	var all []chain.Progress
	l.raft.WithProgress(func(id uint64, _ raft.ProgressType, progress tracker.Progress) {
		p := l.peers.Get(uint16(id))
		if p == nil {
			return
		}
		sent := progress.Next - 1
		if m := p.NextAppend(); m != nil {
			sent = m.GetIndex()
		}
		fit := progress.State == tracker.StateReplicate && !p.Rejoining()
		silent := min(p.Silent(l.now), l.cfg.ElectionTimeout) * electionTicks / l.cfg.ElectionTimeout
		all = append(all, chain.Progress{ID: p.ID, Match: progress.Match, Sent: max(sent, progress.Match), Fit: fit, Silent: int(silent)})
	})
	l.chain.Tick(all, l.commit)
	if l.feedChain(); invariant.Thorough() {
		l.chain.Check()
	}
}

// feedChain sends what the chain has ready. The log's fields must be up to date with the library.
func (l *raftLog) feedChain() {
	// A relay vouches for an entry in the name of its term's leader, so no other replica may make one.
	invariant.Assert(l.Leads() && l.chain.Term() == l.state.Term, "a chain ends with its leader's term")
	l.chain.Feed(l.now, l.commit)
	for _, a := range l.chain.Actions() {
		first, rest := a.Hops.Cut()
		p := l.peers.Get(first)
		if p == nil {
			continue
		}
		w := wire.Peer{Type: wire.TypeRelay, Term: l.state.Term, Index: a.Index, Commit: l.commit, Heard: p.Held()}
		w.SetHops(rest)
		switch a.Kind {
		case chain.SendEntry:
			l.relayEntry(p, w, a.Hops)
		case chain.SendNotice:
			l.startRelay(p, w, a.Hops, nil)
		case chain.SendMark:
			w.Type, w.Commit = wire.TypeMark, 0
			l.sender.Send(&p.Route, wire.KindRaft, w)
		case chain.Adopt:
			p.DropAppends()
		case chain.Release:
			l.raft.ReportUnreachable(uint64(first)) // so it goes back to the last acknowledgement
		}
	}
}

// relayEntry sends the entry at w.Index, unless it has been evicted since or is damaged.
func (l *raftLog) relayEntry(p *peers.Peer, w wire.Peer, hops wire.Hops) {
	index := w.Index
	if l.store.Cached(index) == nil {
		return
	}
	e := l.load(new(storage.Reader), index)
	if e == nil {
		return
	}
	w.Index, w.Sum, w.Chunks = index-1, e.Sum, 1
	if e.Flags&payload.FlagMembers != 0 {
		w.Flags |= wire.PeerMembers
	}
	for _, id := range hops.IDs() {
		if to := l.peers.Get(id); to != nil {
			to.SentEntry(l.now, index)
		}
	}
	l.startRelay(p, w, hops, e.Spans)
}

// startRelay follows sendAppend's rule for bundles, on behalf of every hop.
func (l *raftLog) startRelay(p *peers.Peer, w wire.Peer, hops wire.Hops, spans []nvm.Span) {
	if term := l.store.TermAt(w.Index); term != w.Term {
		invariant.Assert(term == 0, "a relay follows an entry of its own term")
		return // trimmed
	}
	for _, id := range hops.IDs() {
		if to := l.peers.Get(id); to == nil || to.Match() != w.Index {
			l.sender.SendRaft(&p.Route, w, spans)
			return
		}
	}
	l.sender.BundleRaft(&p.Route, w, spans)
}

// chainTakes shows the chain an answer to an append, and reports whether the library must not see it.
func (l *raftLog) chainTakes(p *peers.Peer, w wire.Peer) bool {
	if w.Term != l.chain.Term() {
		return false
	}
	if w.Flags&wire.PeerReject != 0 {
		return l.chain.OnRefusal(p.ID, wire.Position{Index: w.Aux, Term: w.LogTerm})
	}
	l.chain.OnAck(p.ID, w.Index)
	return false
}

// chainCarries reports whether a message of the library's is one that the chain makes needless.
func (l *raftLog) chainCarries(m *pb.Message) bool {
	return m.GetType() == pb.MsgApp && l.chain.Carries(uint16(m.GetTo()))
}
