package cli

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/status"
)

// chainLines words the chains, for the text and the status page alike. Of many shards it lists only those whose chains are broken.
func (s *clusterStatus) chainLines() (lines []string) {
	if s.ringStatus == nil {
		if s.Chain != nil {
			lines = append(lines, "Chain: "+describeChain(s.Chain))
		}
		return lines
	}
	unlisted := 0
	for _, shard := range s.Shards {
		switch c := shard.Chain; {
		case c == nil:
		case len(lines) < maxShardsShown && (len(s.Shards) <= maxShardsShown || len(c.Bypassed)+len(c.Direct) > 0):
			lines = append(lines, fmt.Sprintf("Chain of shard %d: %s", shard.ID, describeChain(c)))
		default:
			unlisted++
		}
	}
	if unlisted > 0 {
		lines = append(lines, fmt.Sprintf("\"eyewall status --json\" shows the chains of %s that are not listed here.", counted(unlisted, "shard")))
	}
	return lines
}

func describeChain(c *status.Chain) string {
	join := func(ids []uint16, between string) string {
		var words []string
		for _, id := range ids {
			words = append(words, strconv.Itoa(int(id)))
		}
		return strings.Join(words, between)
	}
	text := join(c.Order, " -> ")
	for _, hop := range c.Bypassed {
		text += fmt.Sprintf("; %d -> %d is bypassed", hop.From, hop.To)
	}
	if len(c.Direct) > 0 {
		text += "; sent directly to " + join(c.Direct, ", ")
	}
	return text
}
