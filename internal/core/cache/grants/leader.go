package grants

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Config describes a shard's replica.
type Config struct {
	Replica Replica
	Shard   uint16
	Logs    int
	// Lease is what this replica records, if it is the one to bring leases into use.
	Lease time.Duration
}

// LeaseFor returns the lease that suits an election timeout.
func LeaseFor(electionTimeout time.Duration) time.Duration {
	const shortest = 200 * time.Millisecond
	return min(max(2*electionTimeout, shortest), wire.MaxCacheLease).Truncate(time.Millisecond)
}

// Leader has a replica's table for as long as the replica serves. It is safe for concurrent use.
type Leader struct {
	cfg Config
	// These count revocations sent, writes that had to wait, and those of them that waited for a lease to run out.
	revocations, delayed, outwaited atomic.Uint64
	// waiting counts the writes at the turnstiles.
	waiting atomic.Int64

	mu      sync.Mutex
	epoch   uint64
	current *table
}

// NewLeader returns a Leader that has yet to serve.
func NewLeader(cfg Config) *Leader { return &Leader{cfg: cfg} }

// tableOf returns an epoch's table, or nil if that epoch is over. No epoch has two.
func (l *Leader) tableOf(epoch uint64) *table {
	l.mu.Lock()
	defer l.mu.Unlock()
	if epoch > l.epoch {
		l.epoch, l.current = epoch, newTable(l)
	}
	if epoch != l.epoch {
		return nil
	}
	return l.current
}

// end frees the table of an epoch that is over.
func (l *Leader) end(epoch uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if epoch == l.epoch {
		l.current = nil
	}
}

// Counters returns what has happened since NewLeader.
func (l *Leader) Counters() status.CacheCounters {
	return status.CacheCounters{Revocations: l.revocations.Load(), Delayed: l.delayed.Load(), Outwaited: l.outwaited.Load()}
}

// Status describes the caches, or returns nil unless this replica serves and leases are in use.
func (l *Leader) Status() *status.Caches {
	l.mu.Lock()
	t := l.current
	l.mu.Unlock()
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.lease == 0 {
		return nil
	}
	return &status.Caches{
		Holders: len(t.holders.byClient), Buckets: len(t.holders.held), Waiting: int(l.waiting.Load()),
		LeaseSeconds: t.lease.Seconds(), Inherited: t.inherited,
	}
}
