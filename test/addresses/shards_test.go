package addresses

import (
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestAClientReachesAShardOnAHostThatOnlyTheClusterCanName(t *testing.T) {
	s := newSite(t, 5, byIP).serving()
	s.name(0, 0, 0, 0)
	old := s.elsewhere()
	s.Must("set", "replicas", "1")
	s.Must("host", "add", byName(4), "--no-wait")
	s.Start(4)
	for _, key := range []string{"g", "n", "t"} {
		s.Must("put", key, "value of "+key)
		s.Must("shard", "split", key, "--timeout=60s")
	}
	rig.Eventually(t, "a shard on host 4 alone", func() bool {
		return strings.Contains(strings.Join(strings.Fields(s.Run("shard", "list", "--json").Stdout), ""), `"replicas":[4]`)
	})
	s.Run("scan", old, "--timeout=60s").Want(t, 0, "value of g", "value of n", "value of t")
}
