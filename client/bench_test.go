//go:build cgo

package client_test

import (
	"testing"

	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// The replicas are other processes, so the allocations reported are the client's.
func BenchmarkReplicate(b *testing.B) {
	cluster := rig.Start(b, rig.Options{Durability: "memory"})
	ctx, payload := b.Context(), make([]byte, 16)
	b.Run("blocking", func(b *testing.B) {
		c := inhouse.Extras(connect(b, cluster.File))
		b.ReportAllocs()
		for b.Loop() {
			if err := c.Replicate(ctx, payload); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("pipelined", func(b *testing.B) {
		c := inhouse.Extras(connect(b, cluster.File))
		b.ReportAllocs()
		var next func(error)
		unsent, unanswered, finished := b.N, b.N, make(chan struct{})
		send := func(n int) {
			for ; n > 0 && unsent > 0; n, unsent = n-1, unsent-1 {
				if err := c.ReplicateAsync(ctx, payload, next); err != nil {
					b.Error(err)
				}
			}
		}
		next = func(err error) {
			if err != nil {
				b.Error(err)
			}
			if send(1); unanswered == 1 {
				close(finished)
			}
			unanswered--
		}
		// Starting from a callback keeps the counts on one goroutine.
		check(b, c.ReplicateAsync(ctx, payload, func(error) { send(2048) }))
		<-finished
	})
}
