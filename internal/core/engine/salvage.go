package engine

import (
	"errors"
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// Salvaged says what Salvage made of one log.
type Salvaged struct {
	// The store had applied through Applied, and the log was known to have
	// committed through Commit. Entries were applied through Last.
	Applied, Commit, Last uint64
	// Unreadable counts the entries after Last that could not be used.
	Unreadable uint64
	// Term is that of the entry at Last.
	Term uint64
}

// Salvage applies to the store every entry that a stopped replica holds, for when a quorum is gone
// for good. It does so whether or not they are known to be committed, since any of them may have
// been acknowledged. It also returns any sign that the replica has lost state.
//
// It changes the folder, so give it a copy. It calls prepare before the first entry.
func Salvage(cfg Config, prepare func(*apply.Applier)) (logs []Salvaged, loss string, err error) {
	var jobs host.Queue
	cfg.Runner = &jobs
	o := &opening{Engine: &Engine{cfg: cfg}, salvaging: true}
	defer o.abandon()
	defer jobs.Drain()
	if err := o.recover(); err != nil {
		return nil, "", err
	}
	if o.IsWitness() {
		return nil, "", errors.New("a witness has no store to salvage")
	}
	prepare(o.applier)
	for i, at := range o.applier.Applied() {
		logs = append(logs, Salvaged{Applied: at.Index, Commit: o.starts[i].Commit, Last: at.Index, Term: at.Term})
	}
	ended := wire.Mask(0)
	for moved := true; moved; {
		moved = false
		for i := range logs {
			// A log that waits at a gang reads no further, which bounds the memory.
			if ended.Has(i) || o.applier.Executed(i) < logs[i].Last {
				continue
			}
			if moved = true; !o.replayNext(i, &logs[i]) {
				ended |= 1 << i
			}
		}
		before := o.applier.Progress()
		o.applier.Poll(time.Time{})
		jobs.Drain()
		if err := o.applier.Err(); err != nil {
			return nil, "", err
		}
		moved = moved || o.applier.Progress() != before
	}
	if ended != wire.AllLogs(cfg.Logs) {
		return nil, "", fmt.Errorf("the logs wait for each other (ended: %b)", ended)
	}
	_, err = o.applier.Flush()
	return logs, o.loss, err
}

// replayNext gives a log's next entry to the applier, and reports whether there was one.
func (o *opening) replayNext(log int, s *Salvaged) bool {
	r, payload, err := o.flash.Read(log, s.Last+1)
	if err == nil {
		e := apply.Entry{Index: r.Index, Term: r.Term}
		if len(payload) > 0 {
			e.Spans = []nvm.Span{{Data: payload}}
		}
		o.applier.Commit(log, e)
		s.Last, s.Term = s.Last+1, r.Term
		return true
	}
	if _, last := o.flash.Bounds(log); last > s.Last {
		s.Unreadable = last - s.Last
	}
	// As a new leader would, end with an entry that aborts gangs whose part is missing here.
	const afterAllTerms = 1 << 62
	o.applier.Commit(log, apply.Entry{Index: s.Last + 1, Term: afterAllTerms})
	return false
}
