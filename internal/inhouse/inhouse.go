// Package inhouse carries settings from Eyewall's own parts to package client
// in a context, which keeps them out of the public API.
package inhouse

import (
	"context"

	"github.com/eyewall-io/eyewall/internal/config"
)

// Options adjusts the client call that gets the context.
type Options struct {
	// Cluster is what client.Open uses in place of a cluster file.
	Cluster *config.Cluster
	// Unpacked makes client.Open's client send each call in a datagram of its own.
	Unpacked bool
	// Nonce marks the cut that Client.Snapshot makes.
	Nonce uint64
	// OneQuery makes GetMany return results for only as many keys as one answer holds, which bounds its memory.
	OneQuery bool
}

type key struct{}

// With returns a context that carries o.
func With(ctx context.Context, o Options) context.Context { return context.WithValue(ctx, key{}, o) }

// From returns the options that ctx carries, if any.
func From(ctx context.Context) Options {
	o, _ := ctx.Value(key{}).(Options)
	return o
}
