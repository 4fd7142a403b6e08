package raftlog

import (
	"errors"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/flashlog"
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
func (l *Log) load(r *reader, index uint64) *entry {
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

func (l *Log) read(lo, hi uint64) *batch {
	b, cfg := &batch{}, &l.cfg
	cfg.Runner.Go(func() {
		defer cfg.Host.Wake()
		defer b.done.Store(true)
		for index, size := lo, 0; index < hi && size < batchBytes; index++ {
			e, err := readEntry(cfg.Flash, cfg.Log, index, cfg.MTU)
			if err != nil {
				if !errors.Is(err, flashlog.ErrTrimmed) {
					b.failed = index
				}
				return
			}
			size += int(e.record(cfg.Log).Size)
			b.entries = append(b.entries, e)
		}
	})
	return b
}

func readEntry(flash *flashlog.Log, log int, index uint64, mtu int) (*entry, error) {
	r, payload, err := flash.Read(log, index)
	if err != nil {
		return nil, err
	}
	return &entry{Entry: Entry{Index: index, Term: r.Term, Spans: split(payload, wire.MaxChunk(mtu))}, sum: r.Sum, flags: r.Flags}, nil
}

// Read returns an entry from the flashlog, for a tool that works on a stopped replica.
func Read(flash *flashlog.Log, log int, index uint64, mtu int) (Entry, error) {
	e, err := readEntry(flash, log, index, mtu)
	if err != nil {
		return Entry{}, err
	}
	return e.Entry, nil
}
