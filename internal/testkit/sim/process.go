package sim

import (
	"reflect"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/engine"
)

// process is one run of a replica's program, from start to exit or crash. It is the host.Runner, the
// nvm.Persister and the dataplane.Driver of the engines that it opens.
type process struct {
	*replica
	hardware engine.Hardware
	ports    []*port
	supervisor

	jobs        int
	pausedUntil time.Duration
	// stepsToCrash, if positive, counts down the steps until onCrash is called. A step is a datagram
	// sent, a flush or fence of NVM, or a write to the store.
	stepsToCrash int
	onCrash      func()
}

// crashSignal is the panic that ends a process in the middle of its work.
type crashSignal struct{}

// start starts a process, unless there is one.
func (r *replica) start() {
	if r.process != nil || r.world.ending || r.host != nil && r.host.gone {
		return
	}
	w := r.world
	r.note("starts")
	p := &process{replica: r}
	p.hardware = engine.Hardware{
		MapNVM: r.mapNVM, Driver: p.openPorts, Addr: memberAt(r.id).Addr, Buffers: w.buffers(), Lanes: w.lanes, Slots: w.slots,
		ShardRings: w.shardRings,
	}
	if r.nvm != nil {
		p.hardware.Persister = p
	}
	r.process, r.exit = p, nil
	if r.host != nil {
		r.host.begin(p)
	} else {
		p.later(0, p.open)
	}
	if w.started != nil {
		w.started(r)
	}
}

func (p *process) openPorts(cfg dataplane.Config) (ports []dataplane.Port, err error) {
	for range cfg.Lanes {
		lane := &port{net: &p.world.net, node: p.id, arena: cfg.Arena, step: p.step}
		p.ports, ports = append(p.ports, lane), append(ports, lane)
	}
	for queue := range cfg.Queues {
		p.world.net.ports[endpoint{p.id, queue}] = p.ports[queue%cfg.Lanes]
	}
	return ports, nil
}

// later runs some of the process's code, if it is still alive by then.
func (p *process) later(d time.Duration, code func()) {
	p.world.after(d, func() {
		switch {
		case p.process != p:
		case p.world.now < p.pausedUntil:
			p.later(p.pausedUntil-p.world.now+p.world.between(0, ms), code)
		default:
			p.exec(code)
		}
	})
}

// exec runs some of the process's code, and calls onCrash if a planned crash came during it.
func (p *process) exec(code func()) {
	defer func() {
		switch cause := recover(); {
		case cause == crashSignal{} || cause == nil && p.process == p && p.disk.Down():
			p.onCrash()
		case cause != nil:
			p.world.failf("replica %d panics: %v\n%s", p.id, cause, debug.Stack())
		}
	}()
	code()
}

// step is a point at which the process may crash.
func (p *process) step() {
	if p.stepsToCrash--; p.stepsToCrash == 0 || p.disk.Down() {
		panic(crashSignal{})
	}
}

// crashAtStep arranges a kill or a power cut just before the nth step from now.
func (p *process) crashAtStep(n int, onCrash func()) { p.stepsToCrash, p.onCrash = n, onCrash }

// crashAtWrite arranges a crash in the middle of the nth change to the disk from now. That write is
// torn, and the code meets only errors until its next step.
func (p *process) crashAtWrite(n int, onCrash func()) {
	p.onCrash = onCrash
	p.disk.CutAfter(n)
}

func (p *process) Flush(b []byte) {
	p.step()
	p.nvm.Flush(b)
}

func (p *process) Fence() {
	p.step()
	p.nvm.Fence()
}

// Go runs jobs in any order, and now and then much later.
func (p *process) Go(job func()) { p.startJob(job, &p.jobs) }

// startJob counts the job in running until it ends.
func (p *process) startJob(job func(), running *int) {
	w := p.world
	delay := w.between(20*us, 200*us)
	if w.slowJobs != 0 && w.oneIn(16) {
		delay = w.between(0, w.slowJobs)
	}
	*running++
	p.later(delay, func() { p.runJob(job, running) })
}

func (p *process) runJob(job func(), running *int) {
	if len(p.hung) > 0 {
		name := runtime.FuncForPC(reflect.ValueOf(job).Pointer()).Name()
		if slices.ContainsFunc(p.hung, func(jobs string) bool { return strings.Contains(name, jobs) }) {
			p.later(p.world.between(5*ms, 10*ms), func() { p.runJob(job, running) })
			return
		}
	}
	job()
	*running--
}

// afterJobs waits for the jobs, as the owner of a Runner must before it closes anything.
func (p *process) afterJobs(code func()) {
	if p.jobs == 0 {
		code()
	} else {
		p.later(ms, func() { p.afterJobs(code) })
	}
}

func (p *process) startLanes() {
	clock := &driftingClock{p.replica, p.world.now}
	for i, lane := range p.hardware.AllLanes() {
		next := startTime
		round := func() { _, next = lane.Poll(clock.read()) }
		p.ports[i].begin(p.world, func() time.Time {
			p.exec(round)
			return clock.when(next)
		})
	}
}

func (p *process) stopLanes() {
	p.supervisor.engine.Stop()
	for _, port := range p.ports {
		port.poll = nil
	}
}
