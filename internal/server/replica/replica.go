// Package replica runs an engine on a real machine. It owns all that the deterministic core is
// handed: the locked folder, the NVM, the store, the threads and the control port.
//
// A run is one open engine with its store. The supervisor, one goroutine, ends a run when the engine
// fails or needs a checkpoint, and opens the next, so recovery is the only way back from any failure.
// Each lane has a goroutine of its own. Requests to the control port, repair and scrubbing run on
// others, and each counts as a user of the run.
//
// These rules must hold:
//
//   - At most one run is open, and the store's folder is swapped only between runs. Otherwise RocksDB
//     would write into a folder that is being replaced.
//   - A run closes only after its users, lanes and jobs have ended, since they use its store and
//     arena.
//   - A volume that is not mounted is never taken for lost state. A majority that recorded such a
//     loss could never rejoin, though all of its files were whole.
//   - A command fails for damage only if it fails on every replica. Otherwise their stores would
//     differ.
package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// Config says how to run a replica. Zero values defer to its replica.toml.
type Config struct {
	Dir             string
	ElectionTimeout time.Duration
	// Dataplane is nil for kernel UDP, or else DPDK.
	Dataplane dataplane.Driver
	Lanes     int
	BusyPoll  bool
	// Machine replaces RocksDB, if set.
	Machine state.Machine
	Logger  *slog.Logger
}

// Replica is a running replica.
type Replica struct {
	cfg     Config
	file    config.Replica
	log     *slog.Logger
	started time.Time

	// dataplane is what status calls it.
	dataplane string
	nvm       *nvmFile
	hardware  *engine.Hardware
	stores    storeFolder
	server    *control.Server
	peers     *control.Client
	// closers are closed last to first.
	closers []io.Closer

	// ctx ends when the replica is to stop; done is closed, after err is set, once it has.
	ctx  context.Context
	stop context.CancelFunc
	done chan struct{}
	err  error

	mu sync.Mutex
	// current is nil while the engine is closed.
	current *run
	members wire.Members
	level   wire.Level
	problem string
	// counted is the counters of earlier runs.
	counted status.Counters
	// Repair has its own client, so that the embedding program cannot close it or fill its queue.
	programClient, repairClient *client.Client

	recalls    recalls
	failed     failedReads
	repairs    repairCounts
	rebuilding atomic.Bool
}

// repairCounts is the part of status.Repairs that neither the store nor the open engine counts.
type repairCounts struct {
	entries, metadata, rebuilds, bytes atomic.Uint64
}

// Open locks a replica's folder, recovers it and starts to serve.
func Open(cfg Config) (*Replica, error) {
	if cfg.Dir == "" {
		return nil, errors.New("no replica's folder was given")
	}
	file, err := config.LoadReplica(cfg.Dir)
	if err != nil {
		return nil, err
	}
	r := &Replica{cfg: cfg, file: file, started: time.Now(), members: file.Cluster.Members, done: make(chan struct{})}
	r.ctx, r.stop = context.WithCancel(context.Background())
	first, err := r.start()
	if err != nil {
		return nil, r.end(err)
	}
	go r.supervise(first)
	return r, nil
}

func (r *Replica) start() (*run, error) {
	if err := r.applyDefaults(); err != nil {
		return nil, err
	}
	handler := newAsyncHandler(cmp.Or(r.cfg.Logger, slog.Default()).Handler())
	r.closers = append(r.closers, handler)
	r.log = slog.New(handler).With("replica", r.file.ID)

	lock, err := oshost.Lock(r.cfg.Dir)
	if err != nil {
		return nil, err
	}
	r.closers = append(r.closers, lock)
	if r.stores, err = findStore(r.cfg.Dir, &r.file, r.cfg.Machine != nil, r.log); err != nil {
		return nil, err
	}
	r.failed.path, r.failed.cluster = filepath.Join(r.cfg.Dir, failedName), r.file.Cluster.ID
	if err := r.failed.load(r.file.Cluster.Logs); fatal(err) {
		return nil, err
	} else if err != nil {
		r.log.Warn("cannot read which commands failed; only the trim keeps them from a replay", "error", err)
	}
	if r.nvm, err = findNVM(r.cfg.Dir, &r.file, r.dataplane == "dpdk"); err != nil {
		return nil, err
	}
	if err := r.nvm.checkVacant(&r.file); err != nil {
		return nil, err
	}
	if r.hardware, err = r.planHardware(); err != nil {
		return nil, err
	}
	r.closers = append(r.closers, r.nvm, r.hardware)

	// The port is bound first: a second copy of this folder must stop before it touches the NVM.
	r.peers = control.NewClient(r.file.Cluster.TLS)
	r.server = control.NewServer(r.file.Cluster.TLS, r.log)
	r.route()
	if _, err := r.server.Listen(r.file.Self().Control); err != nil {
		return nil, err
	}
	r.closers = append(r.closers, r.server)
	first, err := r.open()
	if err != nil {
		return nil, err
	}
	r.log.Info("started", "address", r.file.Self().Addr, "durability", r.nvm.mode, "dataplane", r.dataplane,
		"logs", r.file.Cluster.Logs, "lanes", r.hardware.Lanes)
	return first, nil
}

// applyDefaults fills in the configuration's defaults.
func (r *Replica) applyDefaults() error {
	cfg := &r.cfg
	cfg.ElectionTimeout = cmp.Or(cfg.ElectionTimeout, r.file.ElectionTimeout)
	cfg.Lanes = cmp.Or(cfg.Lanes, r.file.Lanes)
	r.dataplane = "dpdk"
	if cfg.Dataplane == nil {
		cfg.Dataplane, r.dataplane = udp.Open, "udp"
	}
	return errors.Join(config.CheckElectionTimeout(cfg.ElectionTimeout), config.CheckLanes(cfg.Lanes))
}

func (r *Replica) release() (err error) {
	r.mu.Lock()
	clients := []*client.Client{r.programClient, r.repairClient}
	r.mu.Unlock()
	for _, c := range clients {
		if c != nil {
			err = errors.Join(err, c.Close())
		}
	}
	for i := len(r.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, r.closers[i].Close())
	}
	if r.peers != nil {
		r.peers.Close()
	}
	return err
}

// Close hands over any leadership, makes everything durable on disk, and stops.
func (r *Replica) Close() error {
	r.stop()
	<-r.done
	return r.err
}

// Done is closed once the replica has stopped, by Close or by itself.
func (r *Replica) Done() <-chan struct{} { return r.done }

// Err returns why the replica stopped, or nil if it has not or was closed cleanly.
func (r *Replica) Err() error {
	select {
	case <-r.done:
		return r.err
	default:
		return nil
	}
}

// Cluster returns what a client of the replica's cluster needs, with the members as they are now.
func (r *Replica) Cluster() config.Cluster {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.clusterLocked()
}

func (r *Replica) clusterLocked() config.Cluster {
	cluster := r.file.Cluster
	cluster.Members = r.members
	if r.current != nil {
		cluster.Members = r.current.engine.Members()
	}
	return cluster
}

// Client returns a client of the replica's cluster, which closes with the replica.
func (r *Replica) Client() (*client.Client, error) { return r.connect(&r.programClient) }

// connect opens one of the replica's clients when it is first needed.
func (r *Replica) connect(slot **client.Client) (*client.Client, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.ctx.Err(); err != nil {
		return nil, fmt.Errorf("replica %d is closed", r.file.ID)
	}
	if *slot == nil {
		cluster := r.clusterLocked()
		c, err := client.Open(inhouse.With(r.ctx, inhouse.Options{Cluster: &cluster}), client.Config{})
		if err != nil {
			return nil, err
		}
		*slot = c
	}
	return *slot, nil
}
