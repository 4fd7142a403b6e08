package storage

import (
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// Entry is an entry whose payload is in memory.
type Entry struct {
	consensus.Entry
	// Sum is the checksum that the leader computed when it proposed the entry.
	Sum   uint32
	Flags uint8

	drained bool
	// commit is the commit index when the entry was appended, for recovery to start from.
	commit uint64
	// owned is the spans in the arena. Spans is the same, unless the entry was mended.
	owned []nvm.Span
	// raft is the entry as the Raft library knows it.
	raft *pb.Entry
	// ticket is that of its write to the flashlog, or 0 before it is copied there.
	ticket uint64
	// buffersBefore is what Store.appendedBuffers was before this entry.
	buffersBefore int
	// refs counts its holders: the cache and the journal.
	refs int
}

// Record returns the header that the flashlog stores with the payload.
func (e *Entry) Record(log int) flash.Record {
	return flash.Record{Log: log, Index: e.Index, Term: e.Term, Commit: e.commit, Sum: e.Sum, Size: uint32(payload.Size(e.Spans)), Flags: e.Flags}
}

// buffers counts an empty entry as one, so that the limits on buffers bound those too.
func (e *Entry) buffers() int { return max(len(e.owned), 1) }

// pool counts the buffers that entries hold, and returns them to the arena.
type pool struct {
	arena   *nvm.Arena
	buffers int
}

func (p *pool) newEntry(spans []nvm.Span, sum uint32, flags uint8) *Entry {
	e := &Entry{Entry: consensus.Entry{Spans: spans}, owned: spans, Sum: sum, Flags: flags, refs: 1}
	p.buffers += e.buffers()
	return e
}

func (p *pool) unref(e *Entry) {
	invariant.Assert(e.refs > 0, "an entry is freed once")
	if e.refs--; e.refs == 0 {
		p.buffers -= e.buffers()
		payload.Release(p.arena, e.owned)
	}
}
