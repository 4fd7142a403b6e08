package repair_test

import (
	"log/slog"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/node"
)

func TestEmbeddedReplicaRepairsAfterItsClientIsClosed(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	c.Stop(1)
	n, err := node.Open(node.Config{Dir: c.ReplicaDir(1), Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	defer n.Close()
	own, err := n.Client()
	must(t, err)
	must(t, own.Close())
	c.wreck(1, 1500)
	c.Run("scrub", "--timeout", rig.Patience.String()).Want(t, 0, "blocks 1")
}
