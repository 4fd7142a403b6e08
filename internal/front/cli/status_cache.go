package cli

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/status"
)

// cacheStatus is a leader's account of the caches in front of its shard.
type cacheStatus struct {
	status.Caches
	status.CacheCounters
}

func cachesOf(leader *status.Replica) *cacheStatus {
	if leader.Caches == nil {
		return nil
	}
	return &cacheStatus{*leader.Caches, leader.Counters.Cache}
}

// cacheLines words the caches, for the text and the status page alike.
func (s *clusterStatus) cacheLines() (lines []string) {
	if s.ringStatus == nil {
		if s.Caches != nil {
			lines = append(lines, "Caches: "+s.Caches.describe())
		}
		return lines
	}
	unlisted := 0
	for _, shard := range s.Shards {
		switch {
		case shard.Caches == nil:
		case len(lines) < maxShardsShown:
			lines = append(lines, fmt.Sprintf("Caches of shard %d: %s", shard.ID, shard.Caches.describe()))
		default:
			unlisted++
		}
	}
	if unlisted > 0 {
		lines = append(lines, fmt.Sprintf("\"eyewall status --json\" shows the caches of %s more.", counted(unlisted, "shard")))
	}
	return lines
}

func (c *cacheStatus) describe() string {
	text := fmt.Sprintf("%s; writes delayed: %d, of which %d until a lease ran out", counted(c.Holders, "holder"), c.Delayed, c.Outwaited)
	if c.Inherited {
		text += "; the leader is waiting out earlier leases"
	}
	return text
}
