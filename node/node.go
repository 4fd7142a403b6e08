// Package node embeds an Eyewall replica in a Go program.
//
// Make the cluster's folders with `eyewall init`, and Open one of them on each
// host. The replica keeps its data in RocksDB, or in a StateMachine of the
// program's own. It runs on goroutines of its own from Open until Close, and holds
// a lock on the folder meanwhile.
package node

import (
	"io"
	"log/slog"
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

// StateMachine is a program's own replicated state, driven by Client.Command and
// read by Client.Query. Its methods are never called at the same time, and must
// not keep their arguments. Every replica of a cluster must run the same one.
type StateMachine interface {
	// Apply executes a committed command, and must be deterministic. Each command
	// reaches the state once, but after Restore those since that Save come again.
	// Commands with one key go through one log. Replicas see each log's commands in
	// the same order but may interleave logs differently, so commands whose keys
	// differ must commute.
	Apply(log int, command []byte) (result []byte)
	// Query answers a question and changes nothing.
	Query(query []byte) (result []byte)
	// Save writes the whole state, so that the log can be trimmed or a peer rebuilt.
	Save(w io.Writer) error
	// Restore replaces the whole state with what Save wrote. It is called at Open and
	// whenever the replica recovers. An empty r means the initial state.
	Restore(r io.Reader) error
}

// Config says how to run a replica. Only Dir is required; a zero value defers to
// the folder's replica.toml.
type Config struct {
	// Dir is one replica's folder.
	Dir string
	// ElectionTimeout is how long followers wait for a silent leader.
	ElectionTimeout time.Duration
	// Dataplane is nil for kernel UDP, or the result of dpdk.Driver.
	Dataplane dataplane.Driver
	// Listen is the IP address to bind, if not the replica's own. It may be 0.0.0.0 or ::.
	Listen netip.Addr
	// Lanes is the number of polling threads, at most one per log.
	Lanes int
	// BusyPoll keeps the lanes from ever sleeping.
	BusyPoll bool
	// StateMachine takes the place of RocksDB.
	StateMachine StateMachine
	// Logger is nil for slog's default.
	Logger *slog.Logger
}

// Node is a running replica.
type Node struct{ replica *replica.Host }

// Open locks a replica's folder, recovers it and starts to serve. It does not wait for a leader.
func Open(cfg Config) (*Node, error) {
	r, err := replica.Open(replica.Config{
		Dir: cfg.Dir, ElectionTimeout: cfg.ElectionTimeout, Dataplane: cfg.Dataplane, Listen: cfg.Listen,
		Lanes: cfg.Lanes, BusyPoll: cfg.BusyPoll, Machine: cfg.StateMachine, Logger: cfg.Logger,
	})
	if err != nil {
		return nil, err
	}
	return &Node{r}, nil
}

// Client returns a client of the node's cluster, the same one each time. It uses
// kernel UDP, and closes with the node.
func (n *Node) Client() (*client.Client, error) { return n.replica.Client() }

// Close hands over any leadership, makes everything durable on disk, and stops the
// replica. It returns what Err then does, and may be called again.
func (n *Node) Close() error { return n.replica.Close() }

// Done is closed once the replica has stopped. It stops by itself only if it has
// been removed from the cluster or cannot safely go on; it outlives disk errors.
func (n *Node) Done() <-chan struct{} { return n.replica.Done() }

// Err returns why the replica stopped. It is nil until Done, and after a clean Close.
func (n *Node) Err() error { return n.replica.Err() }
