package raftlog

import (
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/raftlog/internal/mend"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
	"github.com/eyewall-io/eyewall/raftlog/internal/peers"
)

// This file does the reads, sends and writes that package mend asks for.

func (l *raftLog) Damaged(index uint64) {
	if index <= l.store.Base() || l.mender.Has(index) {
		return
	}
	if record, ok := l.store.Record(index); ok {
		l.cfg.Logger.Warn("entry is damaged; fetching it from a peer", "index", index)
		l.mender.Add(record)
	}
}

func (l *raftLog) tickMending() {
	for _, a := range l.mender.Tick(l.now, mend.Log{
		Base: l.store.Base(), Commit: l.commit, Executed: l.cfg.Host.Executed(),
		Peers: len(l.peers.All()), ElectionTimeout: l.cfg.ElectionTimeout,
	}) {
		l.fetch(a.Fetch)
		switch {
		case a.Fallback == mend.StepDown && l.Leads():
			l.raiseTerm(l.state.Term + 1)
		case a.Fallback == mend.Compact:
			l.store.Compact(a.Index)
		}
	}
}

func (l *raftLog) fetch(f mend.Fetch) {
	// Stepping down may have dropped former members since the source was chosen.
	if all := l.peers.All(); f.Source == 0 {
		l.store.ReadCopy(l.cfg.Self, f.Index)
	} else if f.Source <= len(all) {
		l.sender.Send(&all[f.Source-1].Route, wire.KindFetch, wire.Peer{Index: f.Index, Term: f.Term})
	}
}

func (l *raftLog) onFetch(p *peers.Peer, w wire.Peer) {
	// A copy is far larger than a fetch, so it goes only to a member, whose address is known to be its own.
	if !l.members.Has(p.ID) || w.Index <= l.store.Base() || l.store.TermAt(w.Index) != w.Term {
		return
	}
	if e := l.store.Cached(w.Index); e != nil {
		l.sender.SendCopy(&p.Route, e.Index, e.Term, payload.Join(e.Spans))
	} else {
		l.store.ReadCopy(p.ID, w.Index)
	}
}

func (l *raftLog) onCopy(p *peers.Peer, w wire.Peer, chunk []byte) {
	if next, ok := l.mender.AddChunk(p.ID, &w, chunk, len(l.peers.All())); ok {
		l.fetch(next)
	}
}

// advanceMending passes on the copies that have been read from the flashlog, and stores the good payloads.
func (l *raftLog) advanceMending() {
	for _, c := range l.store.TakeCopies() {
		if c.For == l.cfg.Self {
			if next, ok := l.mender.AddCopy(c.For, c.Record.Index, c.Payload, len(l.peers.All())); ok {
				l.fetch(next)
			}
		} else if p := l.peers.Get(c.For); p != nil && c.Payload != nil {
			l.sender.SendCopy(&p.Route, c.Record.Index, c.Record.Term, c.Payload)
		}
	}
	if l.mender.Idle() {
		return
	}
	for _, r := range l.mender.Store(l.store.Rewrite, l.cfg.Flash.Durable()) {
		l.cfg.Logger.Info("entry mended", "index", r.Index, "bytes", len(r.Payload))
		l.members.Mended(r.Index, r.Payload)
		l.adoptCommitted()
	}
}
