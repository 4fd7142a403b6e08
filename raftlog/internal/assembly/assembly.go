// Package assembly puts an entry together from the datagrams that carry it.
//
// An Assembler owns a few incomplete entries, with one reference to the buffer of each
// chunk that has come. It runs on the log's lane. An incomplete entry outlives the append
// that began it, so that on a lossy link the retransmissions add up.
//
// Only a whole entry that matches the leader's checksum comes out. Every other
// reference that is taken goes back to the arena.
package assembly

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// maxPartial bounds the incomplete entries, and so the buffers that they hold.
const maxPartial = 3

// Assembler collects the chunks of one log's appends.
type Assembler struct {
	arena *nvm.Arena
	// partial is ordered from the oldest.
	partial []*partial
}

type partial struct {
	index, term uint64
	spans       []nvm.Span
	missing     int
}

// New returns an Assembler for chunks that lie in arena.
func New(arena *nvm.Arena) Assembler { return Assembler{arena: arena} }

// Add takes one chunk of the append w. If that completes the entry, it returns the spans,
// whose references pass to the caller. next is the index that the log needs next.
func (a *Assembler) Add(w *wire.Peer, chunk nvm.Span, next uint64) (spans []nvm.Span, ok bool) {
	switch {
	case w.Chunks > 1:
		if spans = a.collect(w, chunk, next); spans == nil {
			return nil, false
		}
	case len(chunk.Data) > 0:
		a.arena.Retain(chunk.Buffer)
		spans = []nvm.Span{chunk}
	}
	if payload.Checksum(spans) != w.Sum {
		payload.Release(a.arena, spans)
		return nil, false
	}
	return spans, true
}

// collect returns nil while chunks are missing.
func (a *Assembler) collect(w *wire.Peer, chunk nvm.Span, next uint64) []nvm.Span {
	index, term := w.Index+1, w.Aux
	// The same entry may be divided differently once the leader has read it back from its flashlog.
	i := slices.IndexFunc(a.partial, func(p *partial) bool {
		return p.index == index && p.term == term && len(p.spans) == int(w.Chunks)
	})
	if i < 0 {
		a.makeRoom(next)
		i = len(a.partial)
		a.partial = append(a.partial, &partial{index: index, term: term, spans: make([]nvm.Span, w.Chunks), missing: int(w.Chunks)})
	}
	p := a.partial[i]
	if p.spans[w.Chunk].Buffer == 0 {
		a.arena.Retain(chunk.Buffer)
		p.spans[w.Chunk] = chunk
		p.missing--
	}
	if p.missing > 0 {
		return nil
	}
	a.partial = slices.Delete(a.partial, i, i+1)
	return p.spans
}

// makeRoom gives up the oldest entry, unless the log needs that one next. If later
// entries could push that one out, a lossy link might never complete it.
func (a *Assembler) makeRoom(next uint64) {
	if len(a.partial) < maxPartial {
		return
	}
	i := 0
	if a.partial[0].index == next {
		i = 1
	}
	payload.Release(a.arena, a.partial[i].spans)
	a.partial = slices.Delete(a.partial, i, i+1)
}

// Close releases the buffers of the incomplete entries.
func (a *Assembler) Close() {
	for _, p := range a.partial {
		payload.Release(a.arena, p.spans)
	}
	a.partial = nil
}
