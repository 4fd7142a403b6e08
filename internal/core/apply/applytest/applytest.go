// Package applytest runs an Applier on one thread, with a clock and jobs that
// move only when a test says so.
package applytest

import (
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/nvm"
)

// T is what testing.T and rapid.T share.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Start is when every Replica's clock starts.
var Start = time.UnixMilli(1_800_000_000_000)

// Answer is an answer with its token.
type Answer struct {
	wire.Answer
	Token wire.Vector
}

// Replica is an Applier and its surroundings.
type Replica struct {
	*apply.Applier
	Config  apply.Config
	Now     time.Time
	Answers []Answer

	t        T
	jobs     []func()
	notified bool
	next     time.Time
}

// Open starts a replica, on a new memstore unless cfg has a store.
func Open(t T, cfg apply.Config) *Replica {
	t.Helper()
	r := &Replica{t: t, Config: cfg, Now: Start}
	if cfg.Store == nil {
		r.Config.Store = memstore.New()
	}
	r.Config.Runner, r.Config.Notify = r, func() { r.notified = true }
	r.Config.Answer = func(_ apply.Origin, a wire.Answer, token *wire.Vector) {
		r.Answers = append(r.Answers, Answer{a, *token})
	}
	r.Restart(r.Config.Store)
	return r
}

// Restart drops the Applier and its jobs, and opens another on s.
func (r *Replica) Restart(s store.Store) {
	r.t.Helper()
	if r.Applier != nil {
		r.Close()
	}
	var err error
	r.Config.Store, r.jobs, r.next = s, nil, time.Time{}
	if r.Applier, err = apply.Open(r.Config); err != nil {
		r.t.Fatalf("opening the applier: %v", err)
	}
}

// Go queues a job.
func (r *Replica) Go(job func()) { r.jobs = append(r.jobs, job) }

// RunJob runs the oldest job, if there is one.
func (r *Replica) RunJob() bool {
	if len(r.jobs) == 0 {
		return false
	}
	job := r.jobs[0]
	r.jobs = r.jobs[1:]
	job()
	return true
}

// Settle polls and runs jobs until nothing is left to do at this instant. After
// the first it polls only when asked to, so a lost wake-up shows.
func (r *Replica) Settle() {
	for r.notified = true; ; {
		if r.notified || !r.next.IsZero() && !r.next.After(r.Now) {
			r.notified = false
			r.next = r.Poll(r.Now)
		} else if !r.RunJob() {
			return
		}
	}
}

// Sleep lets time pass, polling whenever the Applier has asked for it.
func (r *Replica) Sleep(d time.Duration) {
	end := r.Now.Add(d)
	for r.Settle(); !r.next.IsZero() && !r.next.After(end); r.Settle() {
		r.Now = r.next
	}
	r.Now = end
}

// Dump flushes the replica and lists what some families hold.
func (r *Replica) Dump(families ...store.Family) []string {
	r.t.Helper()
	if _, err := r.Flush(); err != nil {
		r.t.Fatalf("flushing: %v", err)
	}
	var lines []string
	for _, f := range families {
		err := r.Config.Store.Scan(f, nil, nil, func(key, value []byte) bool {
			lines = append(lines, fmt.Sprintf("%d %q=%q", f, key, value))
			return true
		})
		if err != nil {
			r.t.Fatalf("scanning: %v", err)
		}
	}
	return lines
}

// Encode returns the encoding of some ops.
func Encode(ops ...wire.Op) (body []byte) {
	for i := range ops {
		body = ops[i].Append(body)
	}
	return body
}

// KeyOn returns a key that starts with prefix and belongs to a log.
func KeyOn(log, logs int, prefix string) []byte {
	for n := 0; ; n++ {
		if key := fmt.Appendf(nil, "%s%d", prefix, n); wire.LogOf(key, logs) == log {
			return key
		}
	}
}

// Entry builds an entry as its leader would. A nil stamp makes it no part of a gang.
func Entry(at wire.Position, preamble wire.Preamble, stamp *wire.Stamp, requests ...wire.Request) apply.Entry {
	head := preamble.Append(nil)
	if stamp != nil {
		head = stamp.Append(head)
	}
	e := apply.Entry{Index: at.Index, Term: at.Term, Spans: []nvm.Span{{Data: head}}, Origins: make([]apply.Origin, len(requests))}
	for i := range requests {
		e.Spans = append(e.Spans, nvm.Span{Data: requests[i].Append(nil)})
	}
	return e
}
