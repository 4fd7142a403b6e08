package replica

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/nvm"
)

// An idle lane with a core to itself spins, then yields, then sleeps.
const (
	spinFor  = 20 * time.Microsecond
	yieldFor = 200 * time.Microsecond
)

// cores returns this host's share of the machine.
func (h *Host) cores() int { return max(usableCores()/h.file.Sharing(), 1) }

func usableCores() int { return min(runtime.GOMAXPROCS(0), runtime.NumCPU()) }

func (h *Host) planHardware() (*engine.Hardware, error) {
	cluster := &h.file.Cluster
	hw := &engine.Hardware{MapNVM: h.nvm.Map, Driver: h.cfg.Dataplane, Addr: h.file.Self().Addr, Lanes: h.cfg.Lanes}
	if hw.Lanes == 0 {
		hw.Lanes = max(h.cores()-1, 1) // one is left for the store
	}
	hw.Lanes = min(hw.Lanes, cluster.Logs)
	if h.nvm.mode != config.Disk {
		hw.Persister = nvm.CPU()
	}
	_, stride := nvm.NewArena(0, cluster.MTU).Memory()
	hw.Buffers = int(h.file.ArenaBytes) / stride
	if least := engine.MinBuffers(cluster.Logs); hw.Buffers < least {
		const mib = 1 << 20
		return nil, fmt.Errorf("%s: an arena of %s is too small for %d logs at an MTU of %d; it needs %d MiB",
			config.ReplicaFile, config.FormatSize(h.file.ArenaBytes), cluster.Logs, cluster.MTU, (least*stride+mib-1)/mib)
	}
	return hw, nil
}

// threads is the lanes of a run.
type threads struct {
	engine  *engine.Engine
	lanes   []*engine.Lane
	jobs    *oshost.Jobs
	stopped atomic.Bool
	running sync.WaitGroup
}

func (r *Replica) startLanes(current *run) *threads {
	t := &threads{engine: current.engine, jobs: &current.jobs}
	lanes := r.host.hardware.AllLanes()
	t.lanes = lanes
	current.engine.Start()
	// Spinning or pinning on a shared core only delays the thread that the lane is waiting for.
	dedicated := r.host.cfg.BusyPoll || r.host.cores() > len(lanes)+1
	for i, lane := range lanes {
		t.running.Go(func() {
			if dedicated && r.host.cores() == usableCores() {
				runtime.LockOSThread() // never undone, so that the pinned thread ends with its lane
				if err := pin(i); err != nil {
					r.log.Warn("cannot pin a lane to a core", "error", err)
				}
			}
			t.drive(lane, dedicated, r.host.cfg.BusyPoll)
		})
	}
	return t
}

func (t *threads) drive(lane *engine.Lane, dedicated, busyPoll bool) {
	var busyAt time.Time
	for !t.stopped.Load() {
		now := time.Now()
		busy, next := lane.Poll(now)
		if busy {
			busyAt = now
		}
		switch idle := now.Sub(busyAt); {
		case busyPoll || dedicated && idle < spinFor:
		case dedicated && idle < yieldFor:
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // it cannot fail
		default:
			if !dedicated {
				t.jobs.Yield()
			}
			lane.Port().Wait(time.Until(next))
		}
	}
}

// pin binds the calling thread to the nth from last of the cores that the process may use.
func pin(n int) error {
	var allowed, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return err
	}
	skip := allowed.Count() - 1 - n%allowed.Count()
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			if skip--; skip < 0 {
				one.Set(cpu)
			}
		}
	}
	return unix.SchedSetaffinity(0, &one)
}

func (t *threads) halt() {
	t.stopped.Store(true)
	for _, lane := range t.lanes {
		lane.Port().Wake()
	}
	t.running.Wait()
	t.engine.Stop()
}
