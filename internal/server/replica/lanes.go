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
	hw := &engine.Hardware{MapNVM: h.nvm.Map, Driver: h.cfg.Dataplane, Addr: h.file.Self().Addr, Lanes: h.cfg.Lanes, ShardRings: engine.DefaultShardRings}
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
	// A device cannot grow, and shards can do without rings.
	if device, err := findDevice(h.nvm.target); err == nil {
		spare := device.Room() - nvm.Layout{Logs: cluster.Logs, Buffers: hw.Buffers, MTU: cluster.MTU}.Size()
		hw.ShardRings = min(hw.ShardRings, max(spare, 0)/nvm.AnnexRingSize)
	}
	return hw, nil
}

// threads is the host's lanes.
type threads struct {
	start   sync.Once
	lanes   []*engine.Lane
	stopped atomic.Bool
	running sync.WaitGroup
}

// startLanes does nothing after the first time. The hardware must be open.
func (h *Host) startLanes() {
	t := &h.lanes
	t.start.Do(func() {
		t.lanes = h.hardware.AllLanes()
		// Spinning or pinning on a shared core only delays the thread that the lane is waiting for.
		dedicated := h.cfg.BusyPoll || h.cores() > len(t.lanes)+1
		for i, lane := range t.lanes {
			t.running.Go(func() {
				if dedicated && h.cores() == usableCores() {
					runtime.LockOSThread() // never undone, so that the pinned thread ends with its lane
					if err := pin(i); err != nil {
						h.log.Warn("cannot pin a lane to a core", "error", err)
					}
				}
				t.drive(lane, dedicated, h.cfg.BusyPoll)
			})
		}
	})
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
				oshost.Yield()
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
}
