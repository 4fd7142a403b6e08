package sim

import (
	"io/fs"
	"log/slog"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/internal/testkit/simdisk"
	"github.com/eyewall-io/eyewall/nvm"
)

// The parts of a replica's folder that are on its disk.
const (
	folder      = "/replica"
	metaDir     = folder + "/meta"
	flashlogDir = folder + "/flashlog"
)

// replica is a machine. It holds what outlives a process: the disk, the NVM and the store.
type replica struct {
	world *world
	id    uint16
	// seeds is the membership in its configuration file.
	seeds wire.Members
	disk  *simdisk.Disk
	nvm   *simdisk.NVM // nil in disk mode
	store *memstore.Store
	// skew is how far its clock is ahead, and drift how much that gains for each unit of time.
	skew  time.Duration
	drift float64
	// misset is how far its wall clock has been set ahead of that, which moves no timer.
	misset time.Duration
	// maxLevel, unless 0, makes its next process stand for an earlier release.
	maxLevel wire.Level

	// host is nil unless the world is sharded. It then stands in for store, and for the process's supervisor.
	host *shardHost

	process *process // nil while it is down
	// exit is why its last process ended by itself, if it did.
	exit error
	// hung names the packages whose jobs do not finish.
	hung []string
	// failStore makes the store's next write or flush fail.
	failStore bool

	allowances
	// installs counts the checkpoints that it has installed, and transfer is how long one takes to copy.
	installs int
	transfer time.Duration
}

func (w *world) newReplica(seeds wire.Members) *replica {
	r := &replica{
		world: w, id: uint16(len(w.replicas) + 1), seeds: seeds, maxLevel: w.firstLevel,
		disk: simdisk.New(w.rand.Uint64()), transfer: w.timeout / 4,
	}
	r.store = w.newStore(seeds, r.id, w.logs)
	r.skew = w.between(-w.maxSkew, w.maxSkew)
	if w.mode != disk {
		r.nvm = simdisk.NewNVM(w.rand.Uint64(), nvm.Layout{Logs: w.logs, Buffers: w.buffers(), MTU: mtu, Slots: w.slots}.Size()+w.shardRings*nvm.AnnexRingSize)
	}
	if w.fleet != nil {
		r.host = newShardHost(r)
	} else {
		w.must(engine.Format(r.config()))
	}
	w.replicas = append(w.replicas, r)
	return r
}

func (r *replica) config() engine.Config {
	w := r.world
	return engine.Config{
		Identity: engine.Identity{
			Cluster: clusterID, Self: r.id, Logs: w.logs, MTU: mtu, Members: r.seeds, ClientKey: clientKey, ReplicaKey: replicaKey,
		},
		FS: r.disk, Dir: folder, Runner: &host.Queue{}, MaxLevel: r.maxLevel,
		Logger:          slog.New(slog.NewTextHandler(r, &slog.HandlerOptions{ReplaceAttr: dropTimeAndLevel})),
		ElectionTimeout: w.timeout, StallTimeout: 3 * w.timeout, JoinTimeout: 15 * w.timeout,
		FlashlogBytes: w.flashBytes, FileBytes: w.fileBytes, ReplayEntries: w.replayEntries,
		Wall: func(now time.Time) time.Time { return now.Add(r.misset) },
	}
}

func dropTimeAndLevel(_ []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey || a.Key == slog.LevelKey {
		return slog.Attr{}
	}
	return a
}

// Write takes the replica's log lines.
func (r *replica) Write(line []byte) (int, error) {
	r.note("%s", strings.TrimSpace(string(line)))
	return len(line), nil
}

func (r *replica) note(format string, args ...any) {
	r.world.note("replica %d: "+format, append([]any{r.id}, args...)...)
}

func (r *replica) mapNVM(int) ([]byte, error) {
	if r.nvm == nil {
		return nil, fs.ErrNotExist
	}
	return r.nvm.Bytes(), nil
}

// up reports whether it has an engine that runs.
func (r *replica) up() bool { return r.process != nil && r.process.running }

func (r *replica) engine() *engine.Engine { return r.process.supervisor.engine }

func (r *replica) serving() bool { return r.up() && r.engine().Serving() }

// logStatus is at most a tick old.
func (r *replica) logStatus(log int) engine.LogStatus { return r.engine().Status().Logs[log] }

// kill ends the process at once. Its unflushed store is lost from some point on.
func (r *replica) kill() {
	p := r.process
	if p == nil {
		return
	}
	r.note("killed")
	r.end()
	if r.host != nil {
		r.host.crashStores()
	} else {
		r.store = r.world.crashed(r.store)
	}
	r.disk.Kill()
}

func (w *world) crashed(s *memstore.Store) *memstore.Store {
	return s.Crash(pick(w.rand, 0, w.rand.IntN(s.Unflushed()+1)))
}

func (r *replica) end() {
	r.world.must(r.process.hardware.Close())
	if r.host != nil {
		r.host.ended()
	}
	r.process, r.hung = nil, nil
	r.disk.CutAfter(0)
}

// powerCut also loses or tears whatever was not durable.
func (r *replica) powerCut() {
	r.kill()
	r.note("power cut")
	r.disk.PowerCut()
	switch r.world.mode {
	case pmem:
		r.nvm.PowerCut()
	case memory:
		r.loseNVM()
	case disk:
	}
}

func (r *replica) loseNVM() {
	if r.nvm != nil {
		r.nvm.Restore(nil)
		r.mayForget.grant()
	}
}

// lose removes a file or folder from a replica that is down.
func (r *replica) lose(path string) {
	r.note("loses %s", path)
	r.disk.Wipe(path)
	r.mayForget.grant()
}

func (r *replica) loseStore() {
	r.note("loses its store")
	r.store = memstore.New()
	r.mayForget.grant()
}

// wipe leaves a replica that is down with nothing but its configuration.
func (r *replica) wipe() {
	r.lose(folder)
	r.loseNVM()
	r.loseStore()
}

// image is a replica's storage at one moment.
type image struct {
	disk  simdisk.Snapshot
	nvm   []byte
	store *memstore.Store
	// damaged says that it may hold flipped bits.
	damaged bool
}

func (r *replica) image() image {
	i := image{disk: r.disk.Snapshot(), store: r.store.Crash(0), damaged: r.mayBeDamaged.holds()}
	if r.nvm != nil {
		i.nvm = append(i.nvm, r.nvm.Bytes()...)
	}
	return i
}

// rollBack puts back a part of a replica that is down; folder is all of it, with its NVM and store.
func (r *replica) rollBack(to image, part string) {
	r.note("rolls back %s", part)
	r.disk.Restore(to.disk, part)
	if to.damaged {
		r.mayBeDamaged.grant()
	}
	if r.mayForget.grant(); part != folder {
		return
	}
	if r.store = to.store.Clone(); r.nvm != nil {
		r.nvm.Restore(to.nvm)
	}
}

// pause stops its threads and jobs, as SIGSTOP would.
func (r *replica) pause(d time.Duration) {
	if p := r.process; p != nil {
		r.note("paused for %v", d)
		p.pausedUntil = r.world.now + d
		for _, port := range p.ports {
			port.pausedUntil = p.pausedUntil
		}
	}
}

// The packages whose jobs hang with a disk.
const (
	drainJobs = "/flashlog."
	storeJobs = "/apply."
	metaJobs  = "/engine."
	allJobs   = ""
)

func (r *replica) hang(jobs string) {
	r.note("jobs hang: %q", jobs)
	r.hung = append(r.hung, jobs)
}

// healDisk lifts the faults of its disk.
func (r *replica) healDisk() {
	r.hung, r.failStore = nil, false
	r.disk.SetCapacity(0)
	r.disk.FailAfter(0)
	r.disk.CutAfter(0)
	if r.process != nil {
		r.process.stepsToCrash = 0
	}
}
