package raftlog

import (
	"sort"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// storage is the log as Raft sees it. It answers from memory alone, so Raft
// never waits for the disk; payloads are fetched when a message is sent.
type storage struct {
	log *raftLog
	// terms holds where each term starts. The first is the base: the last trimmed entry.
	terms []wire.Position
	last  uint64
	// window is the end of the log that is in memory. The rest is in the flashlog.
	window []*entry
	// held counts the buffers of all live entries, and one for an empty entry.
	held int
	// appended counts likewise, but never goes down.
	appended int
}

func (s *storage) base() uint64     { return s.terms[0].Index }
func (s *storage) firstHot() uint64 { return s.last + 1 - uint64(len(s.window)) }

func (s *storage) hot(index uint64) *entry {
	if index < s.firstHot() || index > s.last {
		return nil
	}
	return s.window[index-s.firstHot()]
}

// run returns the place in terms of an index at or above the base.
func (s *storage) run(index uint64) int {
	if n := len(s.terms) - 1; index >= s.terms[n].Index {
		return n
	}
	return sort.Search(len(s.terms), func(i int) bool { return s.terms[i].Index > index }) - 1
}

// term returns an entry's term, or 0 if the log does not have it.
func (s *storage) term(index uint64) uint64 {
	if index < s.base() || index > s.last {
		return 0
	}
	return s.terms[s.run(index)].Term
}

// append adds e in place of any entries from its index on.
func (s *storage) append(e *entry) {
	if e.Index <= s.last {
		for ; s.last >= e.Index && len(s.window) > 0; s.last-- {
			s.log.drop(s.window[len(s.window)-1])
			s.window = s.window[:len(s.window)-1]
		}
		s.terms = s.terms[:s.run(e.Index-1)+1]
	}
	if s.terms[len(s.terms)-1].Term != e.Term {
		s.terms = append(s.terms, wire.Position{Index: e.Index, Term: e.Term})
	}
	e.before, s.appended = s.appended, s.appended+max(len(e.owned), 1)
	s.window, s.last = append(s.window, e), e.Index
}

// compact raises the base.
func (s *storage) compact(base uint64) {
	if base > s.base() {
		s.terms = s.terms[s.run(base):]
		s.terms[0].Index = base
	}
}

func (s *storage) InitialState() (*pb.HardState, *pb.ConfState, error) {
	l, conf := s.log, &pb.ConfState{AutoLeave: new(false)}
	for _, m := range l.members.List {
		if m.Learner {
			conf.Learners = append(conf.Learners, uint64(m.ID))
		} else {
			conf.Voters = append(conf.Voters, uint64(m.ID))
		}
	}
	return &pb.HardState{Term: new(l.state.Term), Vote: new(uint64(l.state.Vote)), Commit: new(l.commit)}, conf, nil
}

func (s *storage) Entries(lo, hi, maxSize uint64) ([]*pb.Entry, error) {
	const page = 256
	switch {
	case lo <= s.base():
		return nil, raft.ErrCompacted
	case hi > s.last+1:
		return nil, raft.ErrUnavailable
	}
	entries := make([]*pb.Entry, min(hi-lo, max(maxSize, 1), page))
	for i := range entries {
		entries[i] = s.describe(lo + uint64(i))
	}
	return entries, nil
}

func (s *storage) describe(index uint64) *pb.Entry {
	if e := s.hot(index); e != nil {
		return e.raft
	}
	cfg := &s.log.cfg
	r, _ := cfg.Flash.Lookup(cfg.Log, index)
	datagrams := min(int(r.Size)/wire.MaxChunk(cfg.MTU)+1, wire.MaxSpans)
	return &pb.Entry{Index: &index, Term: new(s.term(index)), Data: descriptor(datagrams)}
}

func (s *storage) Term(index uint64) (uint64, error) {
	switch {
	case index < s.base():
		return 0, raft.ErrCompacted
	case index > s.last:
		return 0, raft.ErrUnavailable
	}
	return s.term(index), nil
}

func (s *storage) LastIndex() (uint64, error)  { return s.last, nil }
func (s *storage) FirstIndex() (uint64, error) { return s.base() + 1, nil }

// Snapshot never has one. A checkpoint covers all logs, so a follower that is
// behind the base is told so, and its replica fetches one outside Raft.
func (s *storage) Snapshot() (*pb.Snapshot, error) {
	return nil, raft.ErrSnapshotTemporarilyUnavailable
}

// evict lets go of the oldest entries once they are drained and executed. A
// leader keeps a few for a follower that is only just behind.
func (l *raftLog) evict() {
	s := &l.store
	if len(s.window) == 0 || !s.window[0].drained {
		return
	}
	executed := l.cfg.Host.Executed()
	// A log that waits for a checkpoint still serves the quorum, from the flashlog.
	stranded := l.wants() != 0 && l.cfg.Flash.Size() < l.cfg.MaxFlash
	wanted := s.last + 1
	if l.Leads() {
		wanted = l.slowest() + 1
	}
	for len(s.window) > 0 {
		e := s.window[0]
		spent := e.Index <= executed || stranded && e.Index > l.delivered
		if !e.drained || !spent || e.Index >= wanted && s.held < l.cfg.Share/8 {
			return
		}
		s.window[0], s.window = nil, s.window[1:]
		l.drop(e)
	}
}

// followTrim moves the base up to where the flashlog now starts.
func (l *raftLog) followTrim() {
	base := min(l.cfg.Host.Flushed(), l.store.firstHot()-1)
	if first, _ := l.cfg.Flash.Bounds(l.cfg.Log); first != 0 {
		base = min(base, first-1)
	}
	l.store.compact(base)
}

// wants returns an index that this replica cannot reach by replaying the log,
// so that it needs a checkpoint at or past it; or 0.
func (l *raftLog) wants() uint64 {
	want := l.mending.hopeless
	if l.trimmed > l.commit {
		want = max(want, l.trimmed)
	}
	if l.store.base() > l.delivered {
		want = max(want, l.store.base())
	}
	return want
}
