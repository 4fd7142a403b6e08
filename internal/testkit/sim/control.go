package sim

import (
	"errors"
	"log/slog"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	keys "github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/shard/settler"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// clientQueue stands for the port of a host's own client.
	clientQueue = 50
	// controlTimeouts is how many election timeouts a host waits for a call, or for another's control port.
	controlTimeouts = 4
)

// control is a host's part in the control plane: the real steward and settler, on coroutines.
type control struct {
	client     *client
	coroutines []*coroutine
	// steward is nil unless the host leads shard 0, or did a moment ago.
	steward *steward.Steward
	// current is the coroutine that runs, for the steward's calls may come from any.
	current *coroutine
}

func (r *hostRun) startControl() {
	w := r.world
	p := &port{net: &w.net, node: r.id, firstQueue: clientQueue, step: func() {}}
	w.net.ports[endpoint{r.id, clientQueue}] = p
	r.client = &client{world: w, port: p, caller: caller.New(caller.Config{
		Cluster: clusterID, Key: keys.HostKey(replicaKey), Logs: w.logs, MTU: mtu, Members: w.members.List, Port: p,
		Timeout: controlTimeouts * w.timeout,
	})}
	p.begin(w, func() time.Time {
		if w.now < r.pausedUntil {
			return startTime.Add(r.pausedUntil)
		}
		return r.client.caller.Poll(w.clock())
	})
	r.goControl(r.tend)
	r.goControl(r.settle)
}

func (r *hostRun) goControl(code func()) {
	r.coroutines = append(r.coroutines, r.spawn(func(c *coroutine) {
		r.current = c
		code()
	}))
}

// wait blocks the coroutine that runs.
func (r *hostRun) wait(timeout time.Duration, start func(wake func())) {
	c := r.current
	c.wait(timeout, start)
	r.current = c
}

func (r *hostRun) sleep(d time.Duration) { r.wait(max(d, us), func(func()) {}) }

// stopControl may be called from a coroutine, which cannot stop itself.
func (r *hostRun) stopControl() {
	w := r.world
	if r.client != nil {
		w.must(r.client.port.Close())
	}
	w.fleet.ended = append(w.fleet.ended, r.coroutines...)
	w.after(0, w.fleet.stopEnded)
}

func (r *hostRun) clock() time.Time { return r.world.clock().Add(r.skew) }

func (r *hostRun) logger() *slog.Logger { return r.config().Logger }

// tend runs a steward whenever the host leads shard 0.
func (r *hostRun) tend() {
	w := r.world
	for ; ; r.sleep(w.timeout / 4) {
		e := r.engineOf(0)
		if e == nil || !e.Serving() {
			continue
		}
		timing := steward.Timing{Rest: w.timeout / pick[time.Duration](w.rand, 2, 2, 6), SliceBytes: pick[uint64](w.rand, 256, 4<<10, 0)}
		r.steward = steward.New(steward.Config{Calls: r, Hosts: r, Now: r.clock, Members: e.Members, Logger: r.logger(), Timing: timing})
		for r.engineOf(0) == e && e.Serving() {
			r.sleep(min(r.steward.Round(), timing.Rest))
		}
		r.steward = nil
	}
}

func (r *hostRun) settle() {
	s := settler.New(settler.Config{Calls: settling{r}, Now: r.clock, Map: func() *shardmap.Map { return r.host.shardMap }, Logger: r.logger()})
	for {
		var led []uint16
		for _, t := range r.all() {
			if t.state == running && t.engine.Serving() && t.engine.Applier().Stats().Unsettled > 0 {
				led = append(led, t.folder.shard)
			}
		}
		r.sleep(s.Round(led))
	}
}

// settling notes what the settler does.
type settling struct{ *hostRun }

func (s settling) Write(shard uint16, op wire.Op) (wire.Result, error) {
	result, err := s.hostRun.Write(shard, op)
	finished := err == nil && op.Code == wire.OpFinish && result.Outcome == wire.Found
	s.world.reach(settlerCommitted, finished && op.Flag)
	s.world.reach(settlerAborted, finished && !op.Flag)
	return result, err
}

// Write implements steward.Calls, as does Query.
func (r *hostRun) Write(shard uint16, op wire.Op) (wire.Result, error) {
	r.world.fleet.step()
	result, err := r.await(r.client.writeAt(shard, op))
	r.note("%v at shard %d, id %x: %v %d, %v", op.Code, shard, op.ID, result.Outcome, result.Number, err)
	return result, err
}

func (r *hostRun) Query(shard uint16, op wire.Op) (wire.Result, error) {
	return r.await(r.client.readAt(shard, op))
}

func (r *hostRun) await(k *call) (wire.Result, error) {
	if !k.done {
		r.wait(0, func(wake func()) { k.then = func(*call) { wake() } })
	}
	if k.outcome() != applied {
		return wire.Result{}, k.err
	}
	return k.results[0], nil
}

var errNoAnswer = errors.New("the control port does not answer")

// ask has another host serve a request, and calls answered unless either half is lost. The request
// may be served long after the asker has given up.
func (r *hostRun) ask(id uint16, serve func(*hostRun), answered func()) {
	w, latency := r.world, r.world.between(50*us, 500*us)
	to := w.replica(id).host.run
	if to == nil || !to.booted || !w.net.connects(r.id, id) && to != r {
		return
	}
	to.later(latency, func() {
		if serve(to); w.net.connects(r.id, id) || to == r {
			r.later(latency, answered)
		}
	})
}

// Visit implements steward.Hosts, as do the methods below.
func (r *hostRun) Visit(visits []steward.Visit) []*shardmap.Report {
	reports, left, late := make([]*shardmap.Report, len(visits)), len(visits), false
	r.wait(r.world.timeout, func(wake func()) {
		for i, v := range visits {
			var report *shardmap.Report
			r.ask(v.Host.ID, func(to *hostRun) {
				if v.Map != nil {
					to.takeMap(v.Map)
				}
				report = to.report()
			}, func() {
				if left--; !late {
					reports[i] = report
				}
				if left == 0 {
					wake()
				}
			})
		}
	})
	late = true
	return reports
}

func (r *hostRun) askLeader(at, shard uint16, do func(*engine.Engine) error) error {
	r.world.fleet.step()
	answer := errNoAnswer
	var err error
	r.wait(r.world.timeout, func(wake func()) {
		r.ask(at, func(to *hostRun) {
			if err = engine.ErrNotNow; to.engineOf(shard) != nil {
				err = do(to.engineOf(shard))
			}
		}, func() {
			answer = err
			wake()
		})
	})
	return answer
}

func (r *hostRun) ChangeMembers(at shardmap.Host, shard uint16, c steward.Change) error {
	return r.askLeader(at.ID, shard, func(e *engine.Engine) error {
		return e.ChangeMembers(engine.Change{Add: c.Add, Remove: c.Remove, Recast: c.Recast, From: c.From, Done: func(uint32, error) {}})
	})
}

func (r *hostRun) Transfer(at shardmap.Host, shard, to uint16) error {
	return r.askLeader(at.ID, shard, func(e *engine.Engine) error {
		e.Handover(to)
		return nil
	})
}
