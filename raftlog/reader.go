package raftlog

import (
	"errors"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// reader reads entries back from the flashlog, a batch at a time, for one
// consumer that moves forward: the state machine or a follower.
type reader struct {
	entries []*entry
	loading *batch
}

// batch belongs to a job until done is set.
type batch struct {
	entries []*entry
	failed  uint64
	done    atomic.Bool
}

const (
	batchEntries = 256
	batchBytes   = 1 << 20
)

// load returns a sound entry between the base and the end of the log. If it is
// not in memory load returns nil, and starts to read or mend it.
func (l *raftLog) load(r *reader, index uint64) *entry {
	if l.wound(index) != nil {
		return nil
	}
	if e := l.store.hot(index); e != nil {
		r.entries = nil
		// NVM can decay under a running replica too.
		if e != l.proposed && checksum(e.Spans) != e.sum {
			l.Damaged(index)
			return nil
		}
		return e
	}
	if b := r.loading; b != nil {
		if !b.done.Load() {
			return nil
		}
		r.entries, r.loading = b.entries, nil
		if b.failed != 0 {
			l.Damaged(b.failed)
			return l.load(r, index)
		}
	}
	if len(r.entries) > 0 && index-r.entries[0].Index < uint64(len(r.entries)) {
		// Another leader may have replaced it since it was read.
		if e := r.entries[index-r.entries[0].Index]; e.Term == l.store.term(index) {
			return e
		}
	}
	r.entries, r.loading = nil, l.read(index, min(index+batchEntries, l.store.firstHot()))
	return nil
}

func (l *raftLog) read(lo, hi uint64) *batch {
	b, cfg := &batch{}, &l.cfg
	cfg.Runner.Go(func() {
		defer cfg.Host.Wake()
		defer b.done.Store(true)
		records, payloads, err := cfg.Flash.ReadRun(cfg.Log, lo, hi, batchBytes)
		if err != nil && !errors.Is(err, flash.ErrTrimmed) {
			b.failed = lo + uint64(len(records))
		}
		for i, r := range records {
			e := consensus.Entry{Index: r.Index, Term: r.Term, Spans: split(payloads[i], wire.MaxChunk(cfg.MTU))}
			b.entries = append(b.entries, &entry{Entry: e, sum: r.Sum, flags: r.Flags})
		}
	})
	return b
}
