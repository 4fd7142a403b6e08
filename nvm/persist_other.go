//go:build !amd64

package nvm

import "sync/atomic"

// CPU returns a Persister that orders stores but flushes nothing. That survives
// a process crash, which is all that memory mode promises. A replica never
// chooses pmem mode on these processors.
func CPU() Persister { return new(barrier) }

type barrier struct{ n atomic.Uint32 }

func (*barrier) String() string { return "barrier" }

func (*barrier) Flush([]byte) {}

func (b *barrier) Fence() { b.n.Add(1) }
