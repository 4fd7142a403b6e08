package cli_test

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestThePreferredLeaderIsReplicatedAndHonoured(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Logs: 2})
	c.Run("set").Want(t, 0, "preferred-leader  none\n")
	c.Run("set", "preferred-leader").Want(t, 2, "a name and a value")
	c.Run("set", "colour", "blue").Want(t, 2, `no setting "colour"`, "preferred-leader")
	c.Run("set", "preferred-leader", "0").Want(t, 2, "a replica's id, or none")
	c.Run("set", "preferred-leader", "9").Want(t, 2, "replica 9 is not a voter")

	others := c.Followers(c.WaitLeader())
	preferred, id := others[0], fmt.Sprint(others[0])
	leads := func() bool { return c.Status().Leader == preferred }
	c.Run("set", "preferred-leader", "0"+id).Want(t, 0, "preferred-leader  "+id+"\n")
	rig.Eventually(t, "the preferred replica to lead", leads)
	c.Run("leader", "transfer", fmt.Sprint(others[1])).Want(t, 2, "eyewall set preferred-leader")

	c.Stop(preferred)
	c.Run("set", "--json").Want(t, 0, fmt.Sprintf(`"preferred-leader": %q`, id))
	c.Start(preferred)
	rig.Eventually(t, "the preferred replica to lead again", leads)

	// An id means nothing in another cluster.
	backup := filepath.Join(t.TempDir(), "backup")
	c.Must("backup", backup)
	restored := rig.New(t, rig.Options{Replicas: 1})
	restored.Must(append([]string{"restore", backup}, restored.InitFlags()...)...)
	restored.StartAll()
	restored.Run("set").Want(t, 0, "preferred-leader  none\n")

	c.Must("set", "preferred-leader", "none")
	c.Must("leader", "transfer", fmt.Sprint(others[1]))
}
