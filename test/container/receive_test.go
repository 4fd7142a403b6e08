package container_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func testReceive(t *testing.T, n *network) {
	made, volume := t.TempDir(), n.volume("/var/lib/eyewall")
	rig.Run(t, "init", "--dir", made, "--replicas", "1").Want(t, 0)
	s := spec{command: n.image.command, mounts: map[string]string{"/var/lib/eyewall": volume}}
	receive := func(data string) rig.Result {
		return n.exec(1, s, strings.NewReader(data), "eyewall-volume", "receive")
	}

	waiting := n.start(1, s, nil)
	n.await(waiting, "it says what it waits for", func() bool {
		_, log := waiting.Output()
		return strings.Contains(log, "eyewall-volume receive")
	})
	whole := archive(t, filepath.Join(made, "1"))
	receive("").Want(t, 2, "did not arrive whole")
	receive(whole[:len(whole)-4]).Want(t, 2, "did not arrive whole")
	receive(archive(t, made)).Want(t, 2, "no replica.toml at its top")
	n.stop(waiting)

	receive(whole).Want(t, 0)
	receive(whole).Want(t, 2, "never overwritten")
	run(t, "diff", "-r", filepath.Join(made, "1"), filepath.Join(volume, "replica"))
}
