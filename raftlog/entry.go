package raftlog

import (
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// flagMembers marks, in the ring and the flashlog, an entry that changes the membership.
const flagMembers = 1

// entry is a payload in memory. The window and the journal each hold it, and
// its buffers go back to the arena when neither does.
type entry struct {
	consensus.Entry
	commit uint64
	sum    uint32
	flags  uint8
	// owned is the arena spans. Spans is the same, unless the entry was mended.
	owned  []nvm.Span
	raft   *pb.Entry
	ticket uint64
	// before is what storage.appended was before this entry.
	before  int
	holders int
	drained bool
}

// descriptors backs every Entry.Data that Raft sees. Only the length means
// anything: it counts datagrams, so Raft's byte window becomes a packet window.
var descriptors [wire.MaxSpans]byte

func descriptor(datagrams int) []byte { return descriptors[:datagrams:datagrams] }

// hold makes an entry that takes over the references to spans.
func (l *raftLog) hold(spans []nvm.Span, sum uint32, flags uint8) *entry {
	l.store.held += max(len(spans), 1)
	return &entry{Entry: consensus.Entry{Spans: spans}, owned: spans, sum: sum, flags: flags, holders: 1}
}

func (l *raftLog) drop(e *entry) {
	if e.holders--; e.holders == 0 {
		l.store.held -= max(len(e.owned), 1)
		l.release(e.owned)
	}
}

func (l *raftLog) release(spans []nvm.Span) {
	for _, span := range spans {
		l.cfg.Arena.Release(span.Buffer)
	}
}

func (e *entry) record(log int) flash.Record {
	size := 0
	for _, span := range e.Spans {
		size += len(span.Data)
	}
	return flash.Record{Log: log, Index: e.Index, Term: e.Term, Commit: e.commit, Sum: e.sum, Size: uint32(size), Flags: e.flags}
}

func checksum(spans []nvm.Span) (sum uint32) {
	for _, span := range spans {
		sum = host.Checksum(sum, span.Data)
	}
	return sum
}

func join(spans []nvm.Span) (payload []byte) {
	for _, span := range spans {
		payload = append(payload, span.Data...)
	}
	return payload
}

// split cuts a sound payload between items, into spans that each fit a datagram.
func split(payload []byte, limit int) (spans []nvm.Span) {
	for len(payload) > 0 {
		size := 0
		for size < len(payload) {
			_, _, rest, _ := wire.CutItem(payload[size:])
			end := len(payload) - len(rest)
			if end > limit && size > 0 {
				break
			}
			size = end
		}
		spans = append(spans, nvm.Span{Data: payload[:size]})
		payload = payload[size:]
	}
	return spans
}

// fit returns how many of the first spans go into one datagram.
func fit(spans []nvm.Span, limit int) int {
	size := 0
	for i, span := range spans {
		if size += len(span.Data); size > limit {
			return max(i, 1)
		}
	}
	return len(spans)
}

func countDatagrams(spans []nvm.Span, limit int) (n int) {
	for ; len(spans) > 0; n++ {
		spans = spans[fit(spans, limit):]
	}
	return n
}

// Room lets a quarter of the share wait to be executed, and a half to be drained.
// The rest is for gang parts, which are never refused, and for following.
func (l *raftLog) Room() bool {
	s, next := &l.store, l.cfg.Host.Executed()+1
	backlog := s.held
	if e := s.hot(next); e != nil {
		backlog = s.appended - e.before
	} else if next > s.last {
		backlog = 0
	}
	return backlog < min(l.cfg.Share/4, maxBacklog) && s.held < l.cfg.Share/2 && !l.outpacing()
}

// maxBacklog bounds the datagrams that queue in a leader, and so the wait under overload.
const maxBacklog = 2048

func (l *raftLog) Propose(spans []nvm.Span) (index uint64, ok bool) { return l.propose(spans, 0) }

func (l *raftLog) propose(spans []nvm.Span, flags uint8) (index uint64, ok bool) {
	if l.raft.Propose(descriptor(countDatagrams(spans, wire.MaxChunk(l.cfg.MTU)))) != nil {
		return 0, false
	}
	e := l.hold(slices.Clone(spans), checksum(spans), flags)
	l.proposed = e
	l.drive()
	l.proposed = nil
	l.spend(e)
	return e.Index, true
}

func (l *raftLog) Next() (consensus.Entry, bool) {
	index := l.delivered + 1
	if index > l.stable || index <= l.store.base() {
		return consensus.Entry{}, false
	}
	// Entries read back from the flashlog are on the heap, and must not pile up there.
	if index < l.store.firstHot() && l.delivered-l.cfg.Host.Executed() >= maxReplayLead {
		return consensus.Entry{}, false
	}
	e := l.load(&l.replay, index)
	if e == nil {
		return consensus.Entry{}, false
	}
	l.delivered = index
	return e.Entry, true
}

const maxReplayLead = 256
