package engine_test

import (
	"bytes"
	"cmp"
	"log/slog"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/nvm"
)

const mtu = 1500

// witness notes where a marker lies whenever the driver or the persister is shown it.
type witness struct {
	dataplane.Port
	nvm.Persister
	marker            []byte
	received, flushed []*byte
	sent              map[uint16][]*byte // by UDP port
}

func (w *witness) find(p []byte) []*byte {
	if i := bytes.Index(p, w.marker); w.marker != nil && i >= 0 {
		return []*byte{&p[i]}
	}
	return nil
}

func (w *witness) Receive(into []dataplane.Packet) int {
	n := w.Port.Receive(into)
	for _, p := range into[:n] {
		w.received = append(w.received, w.find(p.Data)...)
	}
	return n
}

func (w *witness) Send(queue int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	for _, span := range spans {
		if at := w.find(span.Data); at != nil {
			w.sent[to.Port()] = append(w.sent[to.Port()], at...)
		}
	}
	w.Port.Send(queue, to, head, spans)
}

func (w *witness) Flush() { w.Port.Flush() }

type persister struct{ *witness }

func (p persister) Flush(b []byte) {
	p.flushed = append(p.flushed, p.find(b)...)
	p.Persister.Flush(b)
}

// trio is three replicas of one log and a client on real sockets, all polled by the test.
type trio struct {
	t         *testing.T
	engines   []*engine.Engine
	hardware  []*engine.Hardware
	witnesses []*witness
	client    *caller.Caller
	// stopped, if set, is the time that the clock stands at.
	stopped time.Time
}

func newTrio(t *testing.T, unpacked bool) *trio {
	t.Helper()
	members, err := config.Loopback(3, rig.Ports(t))
	check(t, err)
	c := &trio{t: t}
	id := engine.Identity{Cluster: 1, Logs: 1, MTU: mtu, Members: wire.Members{Version: 1, Highest: 3, List: members}, ReplicaKey: wire.Key{1}}
	for _, m := range members {
		id.Self = m.ID
		c.start(id, m.Addr)
	}
	arena := nvm.NewArena(256, mtu)
	ports, err := udp.Dial(dataplane.Config{Arena: arena, Queues: 1, Lanes: 1, MTU: mtu})
	check(t, err)
	t.Cleanup(func() { check(t, ports[0].Close()) })
	c.client = caller.New(caller.Config{Cluster: 1, Logs: 1, MTU: mtu, Members: members, Port: ports[0], Arena: arena, Unpacked: unpacked})
	c.replicate(1, []byte("until there is a leader"))
	return c
}

func (c *trio) start(id engine.Identity, addr netip.AddrPort) {
	t, jobs := c.t, new(oshost.Jobs)
	w := &witness{Persister: nvm.CPU(), sent: map[uint16][]*byte{}}
	hw := &engine.Hardware{Persister: persister{w}, MapNVM: anonymousNVM, Addr: addr, Buffers: 4096, Lanes: 1}
	hw.Driver = func(cfg dataplane.Config) ([]dataplane.Port, error) {
		ports, err := udp.Open(cfg)
		if err != nil {
			return nil, err
		}
		w.Port = ports[0]
		return []dataplane.Port{w}, nil
	}
	cfg := engine.Config{
		Identity: id, Hardware: hw, FS: oshost.FS, Dir: t.TempDir(), Runner: jobs, Logger: slog.New(slog.DiscardHandler),
		Apply: apply.Config{Store: memstore.New()}, ElectionTimeout: 500 * time.Millisecond,
		FlashlogBytes: 1 << 30, StallTimeout: time.Hour, JoinTimeout: time.Hour,
	}
	check(t, engine.Format(cfg))
	e, err := engine.Open(cfg, time.Now())
	check(t, err)
	e.Start()
	t.Cleanup(func() {
		e.Stop()
		jobs.Wait()
		check(t, e.Close())
		check(t, hw.Close())
	})
	c.engines, c.hardware, c.witnesses = append(c.engines, e), append(c.hardware, hw), append(c.witnesses, w)
}

func anonymousNVM(size int) ([]byte, error) { return host.Aligned(max(size, host.PageSize)), nil }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (c *trio) until(done func() bool) {
	for start := time.Now(); !done(); runtime.Gosched() {
		waited := time.Since(start)
		if waited > time.Minute {
			c.t.Fatal("the cluster made no progress")
		}
		if waited > 200*time.Millisecond && !c.stopped.IsZero() {
			c.stopped = c.stopped.Add(10 * time.Microsecond) // a client that was told "busy" waits for a timer
		}
		now := cmp.Or(c.stopped, time.Now())
		c.client.Poll(now)
		for _, hw := range c.hardware {
			hw.AllLanes()[0].Poll(now)
		}
	}
}

// inStep reports whether a leader's followers both hold all that it has.
func (c *trio) inStep() bool {
	return slices.ContainsFunc(c.engines, func(e *engine.Engine) bool {
		log := e.Status().Logs[0] // all but Executed may be a tick old
		behind := func(f consensus.Follower) bool { return f.Match < max(log.Last, log.Executed) }
		return e.Serving() && len(log.Followers) == 2 && !slices.ContainsFunc(log.Followers, behind)
	})
}

// replicate submits a payload n times at once, and waits for the answers.
func (c *trio) replicate(n int, payload []byte) {
	op := wire.Op{Code: wire.OpReplicate, Value: payload}
	call := caller.Call{Done: caller.HandlerFunc(func(_ *caller.Results, err error) { check(c.t, err) })}
	for range n {
		check(c.t, c.client.WriteOp(&op, call))
	}
	c.until(func() bool { return c.client.Pending() == 0 })
}

func TestLeaderLogsAndSendsThePayloadWhereItArrived(t *testing.T) {
	c := newTrio(t, false)
	// The first write needed only a quorum. A follower that is still behind would be served from the flashlog.
	c.until(c.inStep)
	c.stopped = time.Now() // so that no pause of this process can pass for a lost datagram or a dead leader
	marker := []byte("these bytes must never be copied")
	for _, w := range c.witnesses {
		w.marker = marker
	}
	c.replicate(1, marker)
	leader := slices.IndexFunc(c.witnesses, func(w *witness) bool { return len(w.sent) > 0 })
	w := c.witnesses[leader]
	c.until(func() bool { return len(w.sent) == 2 })

	at := w.received[0]
	memory, _ := c.hardware[leader].Arena().Memory()
	inArena := false
	for i := range memory {
		inArena = inArena || &memory[i] == at
	}
	if !inArena {
		t.Errorf("the payload arrived at %p, outside the arena at %p", at, memory)
	}
	if len(w.flushed) == 0 || w.flushed[0] != at {
		t.Errorf("the payload arrived at %p, but was logged at %v", at, w.flushed)
	}
	for follower, sent := range w.sent {
		if sent[0] != at {
			t.Errorf("the payload arrived at %p, but went to port %d from %p", at, follower, sent[0])
		}
	}
}

// Each request is a datagram of its own here, so that neither ops nor packets may allocate.
func TestAllocationsGrowWithBurstsAndNotWithRequests(t *testing.T) {
	c := newTrio(t, true)
	payload := make([]byte, 16)
	const few, many = 2, 40
	// The median leaves out background writes.
	median := func(requests int) float64 {
		var counts []float64
		for range 100 {
			counts = append(counts, testing.AllocsPerRun(1, func() { c.replicate(requests, payload) }))
		}
		slices.Sort(counts)
		return counts[len(counts)/2]
	}
	// With the clock stopped, a slow round gains no ticks, commit notices or retransmissions.
	c.stopped = time.Now()
	c.replicate(20*many, payload) // opens the client's window
	large, small := median(many), median(few)
	if extra := large - small; extra >= (many-few)/2 {
		t.Errorf("a burst of %d requests allocates %v times on three replicas, and one of %d, %v times", few, small, many, large)
	}
	t.Logf("allocations per burst: %v for %d requests, %v for %d", small, few, large, many)
}
