// Package inhouse lets Eyewall's own parts ask more of package client than its
// public API promises.
package inhouse

import (
	"context"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Options adjusts the client.Open, the read or the Watch that gets the context.
type Options struct {
	// Cluster is used in place of a cluster file.
	Cluster *config.Cluster
	// Shortcut, if set, wraps the driver so that the client can reach the DPDK host that it runs in.
	Shortcut func(dataplane.Driver) dataplane.Driver
	// Unpacked makes the client send each call in a datagram of its own.
	Unpacked bool
	// GroupCommit trades a little latency for fuller datagrams. See caller.Config.
	GroupCommit bool
	// OwnThread makes a blocking call wait on the socket itself. A call from C is tied to its thread,
	// and with Go's poller another thread would have to wake it.
	OwnThread bool
	// ReusePages makes the Data of a stream's record valid only until the next is asked for.
	ReusePages bool
	// ReadBytes, if set, is about how much of a stream will be read before the loop ends.
	ReadBytes uint64
	// Idle, if set, is called by a Watcher's Next before it waits, so that output can be flushed.
	Idle func()
}

type key struct{}

// With returns a context that carries o.
func With(ctx context.Context, o Options) context.Context { return context.WithValue(ctx, key{}, o) }

// From returns the options that ctx carries, if any.
func From(ctx context.Context) Options {
	o, _ := ctx.Value(key{}).(Options)
	return o
}

// Door is embedded in a client.Client to hold its extra calls. Their type is a
// parameter because package client imports this one.
type Door[T any] struct{ extras T }

// NewDoor returns a Door to extras.
func NewDoor[T any](extras T) Door[T] { return Door[T]{extras} }

func (d *Door[T]) open() T { return d.extras }

// Extras returns the calls of client/extras.go for a *client.Client.
func Extras[T any](client interface{ open() T }) T { return client.open() }

// Outcome is what Apply would have returned for one batch of ApplyEach. R is client.Result.
type Outcome[R any] struct {
	Results []R
	Err     error
}

// SnapshotPart is one shard's share of a snapshot: the range that it had, and the id that its replicas know.
type SnapshotPart struct {
	Shard uint16
	Range wire.Range
	ID    uint64
}
