// Package sim runs whole clusters on one thread: real engines and real callers over a simulated
// clock, network, disk and persistent memory. docs/testing.md describes the faults and the checks.
//
// A world is one run. It owns the clock and a queue of events, and a test advances it with run, await
// or eventually. A scripted test starts from a scene (scenario_test.go). A random one has a workload
// keep clients busy while a nemesis injects faults. In both, an auditor checks all that replicas send
// and store.
//
// A seed must decide everything, or a failure could not be replayed. So nothing here may read the
// real clock, start a goroutine, or act in the order of a map.
package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/cryptotest"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	us = time.Microsecond
	ms = time.Millisecond

	clusterID = 0xE7E3A11
	mtu       = 1500
	// livenessTimeout is how long, in simulated time, a test waits for something that should happen.
	livenessTimeout = 30 * time.Second
)

var (
	clientKey, replicaKey = wire.Key{1}, wire.Key{2}
	startTime             = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
)

func init() { invariant.BeThorough() }

// mode is a durability mode.
type mode string

const (
	pmem   mode = "pmem"
	disk   mode = "disk"
	memory mode = "memory"
)

// shape is a cluster's configuration. Zero fields pick small defaults.
type shape struct {
	replicas, logs, lanes int
	// witnesses is how many of the replicas are, and readers come on top. mixed has a random run change roles, and read at followers.
	witnesses, readers int
	mixed              bool
	mode               mode
	slots              int
	timeout            time.Duration
	// slowJobs is the longest delay of a background job, and maxSkew the largest error of a replica's
	// clock.
	slowJobs, maxSkew     time.Duration
	fileBytes, flashBytes int64
	replayEntries         uint64
	limits                apply.Limits
	// firstLevel is the maxLevel that replicas are made with.
	firstLevel wire.Level
	// sharded makes each machine a host of many shards, of which shardRings can have a ring. See fleet.go.
	sharded    bool
	shardRings int
}

func (s shape) withDefaults() shape {
	s.replicas, s.logs = cmp.Or(s.replicas, 3), cmp.Or(s.logs, 2)
	s.lanes = cmp.Or(s.lanes, s.logs) // no bundles then, so that a scenario can pick out one log's datagrams
	s.mode, s.slots, s.timeout = cmp.Or(s.mode, disk), cmp.Or(s.slots, 32), cmp.Or(s.timeout, 100*ms)
	s.fileBytes, s.flashBytes = cmp.Or(s.fileBytes, 64<<10), cmp.Or(s.flashBytes, 4<<20)
	return s
}

func (s shape) buffers() int {
	if s.sharded {
		return engine.MinBuffers(s.logs + 2) // few enough for a flood to make them scarce
	}
	return engine.MinBuffers(s.logs)
}

// world is one run.
type world struct {
	shape
	t    *testing.T
	rand *rand.Rand
	now  time.Duration

	events  events
	net     network
	auditor auditor
	// replicas has replica i at i-1, for every id that was ever given out.
	replicas []*replica
	clients  []*client
	// fleet is nil unless the shape is sharded.
	fleet *fleet
	// members is the newest membership that any replica has shown.
	members wire.Members
	// proposed is the newest version that a leader was asked for and proposed.
	proposed uint32
	// ending keeps replicas from starting again during the last shutdown.
	ending bool
	// started, if set, is told of each new process.
	started func(*replica)

	// trace digests every datagram and when it was sent.
	trace   *xxhash.Digest
	history []string
	// reached is the rare paths that the run has taken.
	reached map[rarePath]bool
}

// newWorld formats and starts a cluster.
func newWorld(t *testing.T, seed uint64, s shape) *world {
	// The Raft library's timeouts, and all nonces, come from crypto/rand.
	cryptotest.SetGlobalRandom(t, seed)
	w := &world{shape: s.withDefaults(), t: t, rand: newRand(seed, 1), trace: xxhash.New(), reached: map[rarePath]bool{}}
	w.net = network{world: w, ports: map[endpoint]*port{}}
	w.auditor = newAuditor(w)
	if s.sharded {
		w.fleet = &fleet{world: w, voters: w.shape.replicas}
		t.Cleanup(w.fleet.endCoroutines)
	}
	w.members = w.firstMembers()
	t.Cleanup(w.printHistory)
	w.note("seed %d: %+v", seed, w.shape)
	for range w.members.List {
		w.newReplica(w.members).start()
	}
	return w
}

func newRand(seed, stream uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, stream)) }

func (w *world) clock() time.Time { return startTime.Add(w.now) }

// between returns a random duration in [lo, hi].
func (w *world) between(lo, hi time.Duration) time.Duration {
	return lo + time.Duration(w.rand.Int64N(int64(hi-lo)+1))
}

func (w *world) oneIn(n int) bool { return w.rand.IntN(n) == 0 }

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

// note adds a line to the history that a failed run prints.
func (w *world) note(format string, args ...any) {
	w.history = append(w.history, fmt.Sprintf("%10.3f ", float64(w.now)/float64(ms))+fmt.Sprintf(format, args...))
}

func (w *world) printHistory() {
	if w.t.Failed() {
		w.t.Logf("what happened, in simulated milliseconds:\n%s\n%s", strings.Join(w.history, "\n"), w.describe())
	}
}

func (w *world) describe() string {
	if w.fleet != nil {
		return w.fleet.describe()
	}
	var b strings.Builder
	for _, r := range w.replicas {
		if !r.up() {
			fmt.Fprintf(&b, "replica %d: down\n", r.id)
			continue
		}
		s := r.engine().Status()
		fmt.Fprintf(&b, "replica %d: serving %v, flashlog %d, free buffers %d, stall %v, members %v\n",
			r.id, r.engine().Serving(), s.FlashlogBytes, s.FreeBuffers, s.Stall, r.engine().Members())
		for _, log := range s.Logs {
			fmt.Fprintf(&b, "  %+v\n", log)
		}
	}
	return b.String()
}

// failf ends the run.
func (w *world) failf(format string, args ...any) {
	w.t.Helper()
	w.t.Fatalf("at %v: %s", w.now, fmt.Sprintf(format, args...))
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.failf("%v", err)
	}
}

func (w *world) after(d time.Duration, do func()) { w.events.push(w.now+d, do) }

// within runs until a condition holds or the time is up, and reports whether the condition holds.
func (w *world) within(limit time.Duration, holds func() bool) bool {
	end := w.now + limit
	for !holds() {
		if !w.next(end) {
			return false
		}
	}
	return true
}

// next runs one event or, if there is none before end, moves the clock there.
func (w *world) next(end time.Duration) bool {
	if len(w.events.heap) == 0 || w.events.heap[0].at > end {
		w.now = end
		return false
	}
	e := w.events.pop()
	invariant.Assert(e.at >= w.now, "simulated time never goes back")
	w.now = e.at
	e.do()
	return true
}

func (w *world) run(d time.Duration) { w.within(d, func() bool { return false }) }

// await runs until a condition holds, and stops right after the event that made it hold.
func (w *world) await(what string, holds func() bool) {
	w.t.Helper()
	if !w.within(livenessTimeout, holds) {
		w.failf("no progress: waited %v for %s", livenessTimeout, what)
	}
}

// eventually is await for a condition that is too costly to test after each event.
func (w *world) eventually(what string, holds func() bool) {
	w.t.Helper()
	for end := w.now + livenessTimeout; !holds(); w.run(w.timeout / 10) {
		if w.now > end {
			w.failf("no progress: waited %v for %s", livenessTimeout, what)
		}
	}
}

// never requires that a condition stay false for a while.
func (w *world) never(d time.Duration, what string, holds func() bool) {
	w.t.Helper()
	if w.within(d, holds) {
		w.failf("it must not happen that %s", what)
	}
}
