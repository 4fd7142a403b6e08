package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/keeper"
	"github.com/eyewall-io/eyewall/internal/server/locator"
	"github.com/eyewall-io/eyewall/internal/server/ring"
	"github.com/eyewall-io/eyewall/internal/server/shortcut"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// Config says how to run a host. Zero values defer to its replica.toml.
type Config struct {
	Dir             string
	ElectionTimeout time.Duration
	// Dataplane is nil for kernel UDP, or else DPDK.
	Dataplane dataplane.Driver
	// Listen, if valid, is the address to bind in place of the host's own.
	Listen   netip.Addr
	Lanes    int
	BusyPoll bool
	// Machine replaces RocksDB, if set.
	Machine state.Machine
	Logger  *slog.Logger
	// Wall, unless nil, stands in for the wall clock, which a test must not set.
	Wall func(now time.Time) time.Time
}

// Host is a running process's share of a cluster.
type Host struct {
	cfg     Config
	file    config.Replica
	log     *slog.Logger
	started time.Time

	// dataplane is what status calls it.
	dataplane string
	nvm       *nvmFile
	hardware  *engine.Hardware
	inside    shortcut.Switch
	pool      rocks.Pool
	server    *control.Server
	peers     *control.Client
	locator   *locator.Locator
	keys      *keeper.Keeper
	shortcut  func(dataplane.Driver) dataplane.Driver
	lanes     threads
	// scrubs and moves share the rates of those among the replicas.
	scrubs, moves pacer

	placements placements
	office     ring.Office
	attending  sync.Once

	// closers are closed last to first.
	closers []io.Closer

	// ctx ends when the host is to stop; done is closed, after err is set, once it has.
	ctx  context.Context
	stop context.CancelFunc
	done chan struct{}
	err  error
	// tasks is the goroutines that must end before the host lets go of anything.
	tasks sync.WaitGroup
	// ready is closed once the start is over. cause is why the host stopped by itself, unless a replica says.
	ready chan struct{}
	cause atomic.Pointer[error]

	mu       sync.Mutex
	replicas map[uint16]*Replica
	// ownClient serves repair, so that the embedding program cannot close it or fill its queue. hostClient
	// serves the steward and the settler, with the hosts' key, which level 1 does not accept.
	programClient, ownClient, hostClient *client.Client
}

// Open locks a host's folder, recovers it and starts to serve.
func Open(cfg Config) (*Host, error) {
	if cfg.Dir == "" {
		return nil, errors.New("no replica's folder was given")
	}
	file, err := config.LoadReplica(cfg.Dir)
	if err != nil {
		return nil, err
	}
	h := &Host{cfg: cfg, file: file, started: time.Now(), ready: make(chan struct{}), done: make(chan struct{}), replicas: map[uint16]*Replica{}}
	h.ctx, h.stop = context.WithCancel(context.Background())
	if err := h.start(); err != nil {
		return nil, h.end(err)
	}
	go func() {
		<-h.ctx.Done()
		h.err = h.end(nil)
		close(h.done)
	}()
	return h, nil
}

func (h *Host) start() error {
	if err := h.applyDefaults(); err != nil {
		return err
	}
	handler := newAsyncHandler(cmp.Or(h.cfg.Logger, slog.Default()).Handler())
	h.closers = append(h.closers, handler)
	h.log = slog.New(handler).With("replica", h.file.ID)

	lock, err := oshost.Lock(h.cfg.Dir)
	if err != nil {
		return err
	}
	h.closers = append(h.closers, lock)
	if err := h.findReplicas(); err != nil {
		return err
	}
	h.peers = control.NewClient(h.file.Cluster.TLS)
	if err := h.locate(); err != nil {
		return err
	}
	if h.nvm, err = findNVM(h.cfg.Dir, &h.file, h.dataplane == "dpdk"); err != nil {
		return err
	}
	if err := h.nvm.checkVacant(&h.file); err != nil {
		return err
	}
	if h.hardware, err = h.planHardware(); err != nil {
		return err
	}
	h.hardware.Addr = h.locator.Listening().Data
	if h.dataplane == "dpdk" {
		h.hardware.Driver, h.shortcut = h.inside.Host(h.hardware.Driver), h.inside.Client
	}
	h.closers = append(h.closers, h.nvm, h.hardware)

	h.keepKeys()

	// The port is bound first: a second copy of this folder must stop before it touches the NVM.
	h.server = control.NewServer(h.file.Cluster.TLS, h.log)
	h.route()
	if _, err := h.server.Listen(h.locator.Listening().Control); err != nil {
		return err
	}
	h.closers = append(h.closers, h.server)
	if err := h.startReplicas(); err != nil {
		return err
	}
	h.locator.Start(h.hostIDs)
	h.log.Info("started", "address", h.file.Self().Address(), "listen", h.hardware.Addr, "durability", h.nvm.mode, "dataplane", h.dataplane,
		"logs", h.file.Cluster.Logs, "lanes", h.hardware.Lanes)
	h.tasks.Go(h.logNetwork)
	h.tasks.Go(func() { h.keys.Run(h.ctx) })
	close(h.ready)
	return nil
}

// applyDefaults fills in the configuration's defaults.
func (h *Host) applyDefaults() error {
	cfg := &h.cfg
	cfg.ElectionTimeout = cmp.Or(cfg.ElectionTimeout, h.file.ElectionTimeout)
	cfg.Lanes = cmp.Or(cfg.Lanes, h.file.Lanes)
	h.dataplane = "dpdk"
	if cfg.Dataplane == nil {
		cfg.Dataplane, h.dataplane = udp.Open, "udp"
	}
	return errors.Join(config.CheckElectionTimeout(cfg.ElectionTimeout), config.CheckLanes(cfg.Lanes))
}

// end stops the replicas, releases all that the host holds, and adds advice for the operator to the cause.
func (h *Host) end(cause error) error {
	h.stop()
	h.placements.close()
	h.tasks.Wait()
	h.office.Close()
	h.lanes.halt()
	if cause == nil {
		h.nvm.discard, cause = h.failures()
	}
	if errors.Is(cause, consensus.ErrCannotRejoin) {
		// Only a replica that knows of no other voter stops for this.
		cause = fmt.Errorf("%w; put the lost files back if you can; if it does have peers, replace it; otherwise %s", cause, cannotRejoinAdvice)
	}
	if err := errors.Join(cause, h.release()); err != nil {
		return fmt.Errorf("replica %d: %w", h.file.ID, err)
	}
	return nil
}

func (h *Host) release() (err error) {
	h.mu.Lock()
	clients := []*client.Client{h.programClient, h.ownClient, h.hostClient}
	h.mu.Unlock()
	for _, c := range clients {
		if c != nil {
			err = errors.Join(err, c.Close())
		}
	}
	for _, closer := range slices.Backward(h.closers) {
		err = errors.Join(err, closer.Close())
	}
	if h.peers != nil {
		h.peers.Close()
	}
	return err
}

// Close hands over any leadership, makes everything durable on disk, and stops.
func (h *Host) Close() error {
	h.stop()
	<-h.done
	return h.err
}

// Done is closed once the host has stopped, by Close or by itself.
func (h *Host) Done() <-chan struct{} { return h.done }

// Err returns why the host stopped, or nil if it has not or was closed cleanly.
func (h *Host) Err() error {
	select {
	case <-h.done:
		return h.err
	default:
		return nil
	}
}

// Replicas returns the host's replicas, in the order of their shards.
func (h *Host) Replicas() []*Replica {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.SortedFunc(maps.Values(h.replicas), func(a, b *Replica) int { return cmp.Compare(a.shard, b.shard) })
}

// replica returns the host's replica of a shard.
func (h *Host) replica(shard uint16) (*Replica, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r := h.replicas[shard]; r != nil {
		return r, nil
	}
	return nil, control.Errorf(control.Unavailable, "host %d holds no replica of shard %d", h.file.ID, shard)
}

// Cluster returns what a client of the host's cluster needs, with shard 0's members as they are now.
func (h *Host) Cluster() config.Cluster {
	cluster := h.file.Cluster
	if r, err := h.replica(0); err == nil {
		cluster.Members, _ = r.membership()
	}
	if m := h.placements.current.Load(); m != nil && m.Shard(0).Members.Version >= cluster.Members.Version {
		cluster.Members = cluster.Book.Place(m.Shard(0).Members)
	}
	return cluster
}

// Shortcut returns the inhouse.Options.Shortcut that a client in this process needs.
func (h *Host) Shortcut() func(dataplane.Driver) dataplane.Driver { return h.shortcut }

// Client returns a client of the host's cluster, which closes with the host.
func (h *Host) Client() (*client.Client, error) { return h.connect(&h.programClient) }

// connect opens one of the host's clients when it is first needed.
func (h *Host) connect(slot **client.Client) (*client.Client, error) {
	cluster := h.Cluster()
	if slot == &h.hostClient {
		cluster.NextKey = h.keys.Source.HostKey
	}
	shortcut := h.shortcut
	if slot != &h.programClient && shortcut != nil {
		shortcut = h.inside.CarriedClient
	}
	cluster.ClientKey = cluster.NextKey()
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.ctx.Err(); err != nil {
		return nil, fmt.Errorf("replica %d is closed", h.file.ID)
	}
	if *slot == nil {
		c, err := client.Open(inhouse.With(h.ctx, inhouse.Options{Cluster: &cluster, Shortcut: shortcut}), client.Config{})
		if err != nil {
			return nil, err
		}
		*slot = c
	}
	return *slot, nil
}
