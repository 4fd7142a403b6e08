// Package client reads and writes an Eyewall cluster. It is pure Go.
//
// A Client finds the leader and retries by itself, and a write takes effect at
// most once however often it is retried. A call ends when it is answered, when
// its context ends, or after Config.Timeout. A write that fails has had no
// effect, unless its error matches ErrUnknownOutcome.
//
// # Pipelining
//
// A method whose name ends in Async copies its arguments, queues the call and
// returns. If it returns nil, it calls done exactly once; done may be nil.
// Writes to the same key or stream take effect in the order that they were
// queued. Reads do not wait for queued writes.
//
// Callbacks run one at a time on the Client's goroutine, and the slices that
// they get are valid only until they return. A callback may call Async methods.
// It must not block, and so must not call Close or wait for a call.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/client/internal/keycache"
	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/sys/resolve"
	"github.com/eyewall-io/eyewall/nvm"
)

// Limits, in bytes. A call that breaks one fails at once with ErrTooLarge.
const (
	MaxKey = wire.MaxKey
	// MaxValue also bounds a record, and a command for a state machine.
	MaxValue = wire.MaxValue
	// MaxBatch bounds Batch.Size.
	MaxBatch = wire.MaxBatch
)

// Config says which cluster to use, and how.
type Config struct {
	// ClusterFile is the path of a cluster.toml, with client.key beside it.
	// That is read again whenever no replica answers, so a rotation needs no restart.
	ClusterFile string
	// Timeout bounds every call, and each page of a scan or a stream, with any
	// wait for room. Zero leaves that to contexts.
	Timeout time.Duration
	// MaxPending bounds the calls under way; the default is 16,384. At that
	// number, or at 32 MiB, a further call waits for room.
	MaxPending int
	// Dataplane opens the network back end. The default is the kernel's UDP.
	Dataplane dataplane.Driver
	// LocalAddr is the address to send from. DPDK needs one.
	LocalAddr netip.Addr
	// CacheBytes, unless 0, is the memory for a cache of keys, of at least 64 KiB. Linearizable
	// gets then use it, and stay linearizable. In return, a write to a cached key waits for
	// this Client to drop it: for a round trip or, if the Client has died, for up to two of
	// the cluster's election timeouts. A cluster at level 1 lets nothing be cached.
	CacheBytes int64
}

// Client is a connection to a cluster. It is safe for concurrent use, and one is
// enough for a program. Its own reads are linearizable; see Reading for others.
type Client struct {
	view
	door
	cluster uint64
	logs    int
	core    *caller.Caller
	pump    *pump
	names   *resolve.Cache
	// cache is nil unless Config.CacheBytes asks for one.
	cache *keycache.Cache
	// takesExpiry says that the cluster has taken a time to live, and so is past level 1.
	takesExpiry atomic.Bool
}

// Buffers in the receiving arena. A poll-mode driver keeps whole rings filled.
const (
	kernelBuffers = 512
	driverBuffers = 16384
)

// Open reads the cluster file and opens a socket. It does not wait for the
// cluster, and the Client outlives ctx.
func Open(ctx context.Context, cfg Config) (*Client, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if cfg.Timeout < 0 || cfg.MaxPending < 0 {
		return nil, errors.New("client: Config.Timeout and Config.MaxPending cannot be negative")
	}
	if cfg.CacheBytes != 0 && cfg.CacheBytes < minCacheBytes {
		return nil, fmt.Errorf("client: Config.CacheBytes is %d, but must be 0 or at least %d", cfg.CacheBytes, minCacheBytes)
	}
	options := inhouse.From(ctx)
	cluster, err := loadCluster(cfg.ClusterFile, options.Cluster)
	if err != nil {
		return nil, err
	}
	driver, buffers := cfg.Dataplane, driverBuffers
	if driver == nil || options.OwnThread {
		driver, buffers, cfg.LocalAddr = udp.Dial, kernelBuffers, cmp.Or(cfg.LocalAddr, anyAddress(cluster.Members))
	}
	if options.OwnThread {
		driver = udp.Open
	}
	if options.Shortcut != nil {
		driver = options.Shortcut(driver)
	}
	arena := nvm.NewArena(buffers, cluster.MTU)
	ports, err := driver(dataplane.Config{Arena: arena, Addr: netip.AddrPortFrom(cfg.LocalAddr, 0), Queues: 1, Lanes: 1, MTU: cluster.MTU})
	if err != nil {
		return nil, fmt.Errorf("opening the client's port: %w", err)
	}
	book, names := openBook(&cluster)
	p := startPump(caller.Config{
		Cluster: cluster.ID, Key: cluster.ClientKey, Logs: cluster.Logs, MTU: cluster.MTU, Members: cluster.Members.List,
		Marks: marksOf(&cluster), NextKey: cluster.NextKey,
		Book: book, Port: ports[0], Arena: arena, MaxPending: cfg.MaxPending, Timeout: cfg.Timeout,
		Unpacked: options.Unpacked, GroupCommit: options.GroupCommit,
	})
	c := &Client{cluster: cluster.ID, logs: cluster.Logs, core: p.core, pump: p, names: names}
	c.view, c.door = view{client: c}, inhouse.NewDoor(extras{c})
	if cfg.CacheBytes != 0 {
		c.startCache(cfg.CacheBytes)
	}
	return c, nil
}

func loadCluster(path string, given *config.Cluster) (config.Cluster, error) {
	switch {
	case given != nil:
		return *given, nil
	case path == "":
		return config.Cluster{}, errors.New("client: Config.ClusterFile is empty")
	}
	return config.LoadCluster(path)
}

// Close fails the calls under way with ErrClosed, and returns once their
// callbacks have run.
func (c *Client) Close() error {
	if c.cache != nil {
		c.cache.Close()
	}
	return errors.Join(c.pump.close(), c.names.Close())
}

// Member is one replica of a cluster.
type Member struct {
	ID uint16
	// Addr is where this client reaches it, or has 0.0.0.0 until its name has resolved.
	Addr netip.AddrPort
	// Learner is set while the replica catches up, before it votes, and always on a reader.
	Learner bool
}

// Members returns the replicas as last heard, without asking. In a cluster of several shards they are
// the hosts of shard 0, and so is the Leader.
func (c *Client) Members() []Member {
	heard, _ := c.core.Members()
	members := make([]Member, len(heard.List))
	for i, m := range heard.List {
		members[i] = Member{ID: m.HostID(), Addr: m.Addr, Learner: m.Learner}
	}
	return members
}

// Leader returns the id of the replica last heard to be serving, or 0.
func (c *Client) Leader() uint16 {
	_, leader := c.core.Members()
	return leader
}
