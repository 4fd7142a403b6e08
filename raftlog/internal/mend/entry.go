package mend

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
)

// entry is the search for one damaged entry's payload.
type entry struct {
	record flash.Record
	// since is the time of the first attempt.
	since   time.Time
	fetches int
	copies  []*replicaCopy

	// found says that good matches the checksum. ticket is that of its write, or 0.
	found  bool
	good   []byte
	ticket uint64
}

// replicaCopy is what one replica has sent. Each counts once in a majority, however often it answers.
type replicaCopy struct {
	from    uint16
	chunks  [][]byte
	payload []byte
}

func (e *entry) nextFetch(peers int) Fetch {
	source := e.fetches % (peers + 1)
	e.fetches++
	return Fetch{Index: e.record.Index, Term: e.record.Term, Source: source}
}

func (e *entry) copyFrom(replica uint16) *replicaCopy {
	for _, c := range e.copies {
		if c.from == replica {
			return c
		}
	}
	c := &replicaCopy{from: replica}
	e.copies = append(e.copies, c)
	return c
}

func (c *replicaCopy) addChunk(w *wire.Peer, chunk []byte) (payload []byte, whole bool) {
	if len(c.chunks) != int(w.Chunks) {
		c.chunks = make([][]byte, w.Chunks)
	}
	c.chunks[w.Chunk] = append([]byte{}, chunk...) // never nil, which marks a missing chunk
	if slices.ContainsFunc(c.chunks, func(chunk []byte) bool { return chunk == nil }) {
		return nil, false
	}
	payload, c.chunks = slices.Concat(c.chunks...), nil
	return payload, true
}

// choose looks for a payload that matches the checksum, and reports whether it found one.
func (e *entry) choose() bool {
	var candidates [][]byte
	for _, c := range e.copies {
		if len(c.payload) == int(e.record.Size) {
			candidates = append(candidates, c.payload)
		}
	}
	if len(candidates) >= 3 {
		candidates = append(candidates, majority(candidates))
	}
	for _, payload := range candidates {
		if host.Checksum(0, payload) == e.record.Sum {
			e.good, e.found, e.copies = payload, true, nil
			return true
		}
	}
	return false
}

// majority sets each bit as most of the copies have it.
func majority(copies [][]byte) []byte {
	voted := make([]byte, len(copies[0]))
	for i := range voted {
		for bit := range 8 {
			ones := 0
			for _, c := range copies {
				ones += int(c[i] >> bit & 1)
			}
			if 2*ones > len(copies) {
				voted[i] |= 1 << bit
			}
		}
	}
	return voted
}
