package storage

import (
	"errors"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// Reader reads ahead in the flashlog for one consumer that moves forward: the
// state machine, or a follower. The zero value is ready to use.
type Reader struct {
	entries []*Entry
	loading *batch
}

// batch is one read. It belongs to its job until done is set.
type batch struct {
	entries []*Entry
	// damaged is the entry at which the read failed, or 0.
	damaged uint64
	done    atomic.Bool
}

const (
	batchEntries = 256
	batchBytes   = 1 << 20
)

// Load returns an entry after the base, with a payload that matches its checksum. If it is
// not in memory, Load starts to read it and returns nil; call it again after Wake.
// It also returns nil when it finds a damaged entry, which may be a later one.
func (s *Store) Load(r *Reader, index uint64) (e *Entry, damaged uint64) {
	if e := s.Cached(index); e != nil {
		r.entries = nil
		// NVM can decay under a running replica too.
		if e != s.proposed && payload.Checksum(e.Spans) != e.Sum {
			return nil, index
		}
		return e, 0
	}
	if b := r.loading; b != nil {
		if !b.done.Load() {
			return nil, 0
		}
		if r.entries, r.loading = b.entries, nil; b.damaged != 0 {
			return nil, b.damaged
		}
	}
	if len(r.entries) > 0 && index-r.entries[0].Index < uint64(len(r.entries)) {
		// Another leader may have replaced it since it was read.
		if e := r.entries[index-r.entries[0].Index]; e.Term == s.TermAt(index) {
			return e, 0
		}
	}
	r.entries, r.loading = nil, s.read(index, min(index+batchEntries, s.FirstCached()))
	return nil, 0
}

func (s *Store) read(lo, hi uint64) *batch {
	b, cfg := &batch{}, &s.cfg
	cfg.Runner.Go(func() {
		defer cfg.Wake()
		defer b.done.Store(true)
		records, payloads, err := cfg.Flash.ReadRun(cfg.Log, lo, hi, batchBytes)
		if err != nil && !errors.Is(err, flash.ErrTrimmed) {
			b.damaged = lo + uint64(len(records))
		}
		for i, r := range records {
			e := consensus.Entry{Index: r.Index, Term: r.Term, Spans: payload.Split(payloads[i], wire.MaxChunk(cfg.MTU))}
			b.entries = append(b.entries, &Entry{Entry: e, Sum: r.Sum, Flags: r.Flags})
		}
	})
	return b
}
