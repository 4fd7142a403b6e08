package apply_test

import (
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/apply/applytest"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// lane is a thread that polls only when it has a reason to, as a real one does.
type lane struct {
	applier *apply.Applier
	wake    chan struct{}
	answers chan wire.Answer
}

func (l *lane) await(t *testing.T) wire.Answer {
	for {
		timeout, stranded := 20*time.Second, true
		if next := l.applier.Poll(time.Now()); !next.IsZero() {
			timeout, stranded = time.Until(next), false
		}
		select {
		case answer := <-l.answers:
			return answer
		case <-l.wake:
		case <-time.After(timeout):
			if stranded {
				t.Errorf("work was stranded: %+v", l.applier.Stats())
				return wire.Answer{Status: wire.StatusRetry}
			}
		}
	}
}

func (l *lane) run(t *testing.T, log, logs int) {
	key := string(applytest.KeyOn(log, logs, "k"))
	for i := uint64(1); i <= 600 && !t.Failed(); i++ {
		write := put(key, strconv.FormatUint(i, 10))
		if i%3 == 0 {
			write = incr(key, 1)
		}
		e := applytest.Entry(wire.Position{Index: i, Term: 1}, wire.Preamble{}, nil, wire.Request{Seq: i, Acked: i - 1, Body: encode(write, appendTo(key, 0, "r"))})
		e.Origins[0].Log = log
		l.applier.Commit(log, e)
		if offset := decode(l.await(t).Data, 2)[1].Number; offset != i-1 {
			t.Errorf("append %d has offset %d", i, offset)
		}
		for served := i%5 != 0; !served && !t.Failed(); {
			query := wire.Query{Consistency: wire.Weak, Mask: 1 << log, Ops: encode(op(wire.OpGet, key))}
			query.Token[log] = i
			l.applier.Read(apply.Read{Origin: apply.Origin{Client: uint64(log), Log: log}, ID: i, Query: query.Append(nil)})
			answer := l.await(t)
			// A starved machine may let a read time out.
			if served = answer.Status != wire.StatusElsewhere; served && show(decode(answer.Data, 1)) != "found "+strconv.FormatUint(i, 10) {
				t.Errorf("after write %d, read %q", i, answer.Data)
			}
		}
		if i%100 == 0 {
			if at, err := l.applier.Flush(); err != nil || at[log].Index != i {
				t.Errorf("flushed %v after write %d: %v", at, i, err)
			}
		}
	}
}

func TestLanesOnThreadsStrandNothing(t *testing.T) {
	var (
		lanes         [4]lane
		jobs, running sync.WaitGroup
	)
	applier, err := apply.Open(apply.Config{
		Store: memstore.New(), Logs: len(lanes), Runner: &jobs, Limits: apply.Limits{BatchBytes: 400},
		Answer: func(to apply.Origin, a wire.Answer, _ *wire.Vector) { lanes[to.Log].answers <- a },
		Notify: func() {
			for i := range lanes {
				select {
				case lanes[i].wake <- struct{}{}:
				default:
				}
			}
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	for log := range lanes {
		lanes[log] = lane{applier: applier, wake: make(chan struct{}, 1), answers: make(chan wire.Answer, 1)}
	}
	for log := range lanes {
		running.Go(func() {
			lanes[log].run(t, log, len(lanes))
			// A real lane never stops polling, so it never leaves with work that it was told to come back for.
			for next := applier.Poll(time.Now()); !next.IsZero() && !next.After(time.Now()); {
				next = applier.Poll(time.Now())
			}
		})
	}
	running.Wait()
	applier.Close()
	jobs.Wait()
}
