package chaos_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const (
	workers     = 8
	incrementBy = 2
	// Checking is exponential in the calls that overlap, and one of unknown outcome
	// overlaps all later ones. So the workers leave a group at either of these counts.
	groupCalls, groupUnknowns = 400, 3
	checkLimit                = rig.Patience
)

// pace is quicker than rig.Pace, so that calls overlap. It bounds the history that a long run keeps in memory.
var pace = rig.Scale(10*time.Millisecond, 2*time.Millisecond)

// group is some keys and all the calls on them.
type group struct {
	keys     [groupKeys][]byte
	history  []*call
	unknowns int
	// seen is a recent state, so that conditions often hold.
	seen values
}

func newGroup(n int) *group {
	g := new(group)
	for i := range g.keys {
		for salt := 0; g.keys[i] == nil || wire.LogOf(g.keys[i], logs) != (n+i)%logs; salt++ {
			g.keys[i] = fmt.Appendf(nil, "%d/%d/%d", i, n, salt) // a split at "1" or "2" divides every group
		}
	}
	return g
}

// workload is clients that make random calls and record them.
type workload struct {
	t       *testing.T
	clients []*client.Client
	began   time.Time
	// stop ends the workers; the streams' readers go on until stopReaders.
	stop, stopReaders func()
	// written counts each worker's acknowledged writes.
	written [workers]atomic.Int64
	serial  atomic.Int64

	mu      sync.Mutex
	groups  []*group
	live    [2]*group
	streams [2]stream
}

func startWorkload(c *cluster) *workload {
	w := &workload{t: c.t, began: c.began}
	for range workers {
		w.clients = append(w.clients, c.connect())
	}
	var readers []*client.Client
	for i := range w.streams {
		w.streams[i].name = string(newGroup(0).keys[i]) // each on a log of its own
		readers = append(readers, c.connect())
	}
	w.stop = w.launch(workers, w.work)
	w.stopReaders = w.launch(len(readers), func(ctx context.Context, i int) {
		if err := w.streams[i].follow(ctx, readers[i]); err != nil {
			w.t.Errorf("the reader of stream %s: %v", w.streams[i].name, err)
		}
	})
	return w
}

// launch runs some goroutines until stop is called, or the test ends.
func (w *workload) launch(count int, run func(ctx context.Context, i int)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for i := range count {
		running.Go(func() { run(ctx, i) })
	}
	stop = func() { cancel(); running.Wait() }
	w.t.Cleanup(stop)
	return stop
}

func (w *workload) work(ctx context.Context, worker int) {
	ticks := time.NewTicker(pace)
	defer ticks.Stop()
	for ; ctx.Err() == nil && !w.t.Failed(); <-ticks.C {
		// Impatient workers leave unknown outcomes; patient ones retry across failovers.
		patience := rig.Patience
		if worker%2 == 1 {
			patience = electionTimeout
		}
		ctx, cancel := context.WithTimeout(ctx, patience)
		var err error
		// Half of the workers never append. A callback changes who polls for a client, and both ways need testing.
		if worker < workers/2 && rand.N(4) == 0 {
			err = w.pipeline(ctx, worker, &w.streams[rand.N(len(w.streams))])
		} else {
			g, seen := w.pick()
			err = w.perform(ctx, worker, g, w.randomSteps(seen))
		}
		cancel()
		gaveUp := errors.Is(err, context.Canceled) || patience < rig.Patience && errors.Is(err, context.DeadlineExceeded)
		if err != nil && !gaveUp {
			w.t.Errorf("worker %d: %v", worker, err)
		}
	}
}

func (w *workload) pick() (*group, values) {
	w.mu.Lock()
	defer w.mu.Unlock()
	g := &w.live[rand.N(len(w.live))]
	if *g == nil || len((*g).history) >= groupCalls || (*g).unknowns >= groupUnknowns {
		*g = newGroup(len(w.groups))
		w.groups = append(w.groups, *g)
	}
	return *g, (*g).seen
}

var readAll = []step{{get, 0, 0}, {get, 1, 0}, {get, 2, 0}}

func (w *workload) randomSteps(seen values) []step {
	a := uint8(rand.N(groupKeys))
	b, c := (a+1)%groupKeys, (a+2)%groupKeys
	fresh := w.serial.Add(1) * 1000
	shapes := [][]step{
		{{get, a, 0}},
		readAll,
		readAll,
		{{put, a, fresh}},
		{{remove, a, 0}},
		{{increment, a, incrementBy}},
		{{ifEqual, a, seen[a]}, {put, a, fresh}},
		{{put, a, fresh}, {put, b, fresh}, {get, c, 0}},
		{{increment, a, incrementBy}, {increment, b, incrementBy}, {increment, c, incrementBy}},
		{{remove, b, 0}, {ifEqual, a, seen[a]}, {put, c, fresh}},
	}
	return shapes[rand.N(len(shapes))]
}

// perform makes a call, and records it unless it is known to have had no effect.
func (w *workload) perform(ctx context.Context, worker int, g *group, steps []step) error {
	c := &call{steps: steps, begin: time.Since(w.began)}
	results, err := send(ctx, w.clients[worker], g, steps)
	c.end = time.Since(w.began)
	switch {
	case errors.Is(err, client.ErrUnknownOutcome):
		c.unknown = true
	case errors.Is(err, client.ErrConditionFailed):
		c.refused, err = true, nil
	case err != nil:
		return err
	default:
		if c.results, err = numbers(steps, results); err != nil {
			return err
		}
		if steps[0].verb != get {
			w.written[worker].Add(1)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	g.history = append(g.history, c)
	if c.unknown {
		g.unknowns++
	}
	for i, result := range c.results {
		if s := steps[i]; s.verb != ifEqual {
			g.seen[s.key] = cmp.Or(result, s.arg)
		}
	}
	return err
}

func numbers(steps []step, results []client.Result) (_ []int64, err error) {
	out := make([]int64, len(steps))
	for i, s := range steps {
		if s.verb == increment {
			out[i] = results[i].Sum
		} else if s.verb == get && results[i].Found {
			if out[i], err = strconv.ParseInt(string(results[i].Value), 10, 64); err != nil {
				return nil, err
			}
		}
	}
	return out, nil
}

func decimal(n int64) []byte {
	if n == 0 {
		return nil
	}
	return strconv.AppendInt(nil, n, 10)
}

// send uses the client's own method for the steps, if it has one, and else a batch.
func send(ctx context.Context, c *client.Client, g *group, steps []step) (_ []client.Result, err error) {
	first, key := steps[0], g.keys[steps[0].key]
	results := make([]client.Result, len(steps))
	switch {
	case first.verb == ifEqual:
		err = c.CompareAndSwap(ctx, key, decimal(first.arg), decimal(steps[1].arg))
	case first.verb == get && len(steps) > 1:
		return c.GetMany(ctx, g.keys[:]...)
	case len(steps) > 1:
		return c.Apply(ctx, batchOf(g, steps))
	case first.verb == get:
		if results[0].Value, err = c.Get(ctx, key); errors.Is(err, client.ErrNotFound) {
			return results, nil
		}
		results[0].Found = true
	case first.verb == put:
		err = c.Put(ctx, key, decimal(first.arg))
	case first.verb == remove:
		err = c.Delete(ctx, key)
	default:
		results[0].Sum, err = c.Increment(ctx, key, first.arg)
	}
	return results, err
}

var padding = make([]byte, 20<<10)

func batchOf(g *group, steps []step) *client.Batch {
	b := new(client.Batch)
	for _, s := range steps {
		switch key := g.keys[s.key]; {
		case s.verb == get:
			b.Get(key)
		case s.verb == put:
			b.Put(key, decimal(s.arg))
		case s.verb == remove:
			b.Delete(key)
		case s.verb == increment:
			b.Increment(key, s.arg)
		case s.arg == 0:
			b.IfAbsent(key)
		default:
			b.IfEqual(key, decimal(s.arg))
		}
	}
	if rand.N(8) == 0 { // a request of many datagrams, which a fault can cut in two
		b.Put([]byte("padding"), padding[:rand.N(len(padding))])
	}
	return b
}

// advance waits until every worker has written again.
func (w *workload) advance() {
	w.t.Helper()
	var before [workers]int64
	for i := range before {
		before[i] = w.written[i].Load()
	}
	for i := range before {
		rig.Eventually(w.t, "every worker to write again", func() bool {
			if w.t.Failed() {
				w.t.FailNow()
			}
			return w.written[i].Load() > before[i]+1
		})
	}
}

// checkHistories first reads every group once more, so that a write lost long after its answer
// shows too. It returns how many calls had an unknown outcome.
func (w *workload) checkHistories() (unknown int) {
	t := w.t
	var calls, refused int
	for n, g := range w.groups {
		ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
		err := w.perform(ctx, 0, g, readAll)
		cancel()
		if err == nil {
			err = linearizable(g.history, checkLimit)
		}
		if err != nil {
			t.Fatalf("group %d: %v\n%s", n, err, describe(g.history))
		}
		calls, unknown = calls+len(g.history), unknown+g.unknowns
		for _, c := range g.history {
			if c.refused {
				refused++
			}
		}
	}
	t.Logf("%d calls in %d groups are linearizable; %d had an unknown outcome, and %d a false condition", calls, len(w.groups), unknown, refused)
	if err := linearizable(doctored(w.groups[0].history), checkLimit); !errors.Is(err, errNotLinearizable) {
		t.Errorf("a doctored history: %v", err)
	}
	return unknown
}
