package cli

import (
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/status"
)

// feedLines words the feed as the leaders report it, for the text and the status page alike.
func (s *clusterStatus) feedLines() []string {
	feeds := []*status.Feed{s.Feed}
	if s.ringStatus != nil {
		for _, shard := range s.Shards {
			feeds = append(feeds, shard.Feed)
		}
	}
	var keep, oldest float64
	for _, f := range feeds {
		if f != nil {
			keep, oldest = max(keep, f.KeepSeconds), max(oldest, f.OldestSeconds)
		}
	}
	seconds := func(n float64) time.Duration { return time.Duration(n * float64(time.Second)).Round(time.Second) }
	switch {
	case keep == 0:
		return nil
	case oldest == 0:
		return []string{fmt.Sprintf("Feed: changes are kept for %v; there are none", seconds(keep))}
	}
	return []string{fmt.Sprintf("Feed: changes are kept for %v; the oldest is %v old", seconds(keep), seconds(oldest))}
}
