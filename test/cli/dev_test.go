package cli_test

import (
	"net"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestDev(t *testing.T) {
	t.Setenv("EYEWALL_CLUSTER", "")
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	port := rig.Ports(t)
	spawn := func() *rig.Process {
		return rig.Spawn(t, exec.Command(rig.Binary(t), "dev", "--base-port", strconv.Itoa(port)))
	}
	start := func() *rig.Process {
		dev := spawn()
		rig.Eventually(t, "dev to say what to try", func() bool {
			stdout, stderr := dev.Output()
			if dev.Exited() {
				t.Fatalf("dev ended:\n%s", stderr)
			}
			return strings.Contains(stdout, "put greeting hello")
		})
		return dev
	}

	dev := start()
	rig.Run(t, "put", "greeting", "hello").Want(t, 0)
	dev.Signal(syscall.SIGINT)
	dev.Wait().Want(t, 0)
	rig.Run(t, "status").Want(t, 3)

	taken, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port+100))
	check(t, err)
	spawn().Wait().Want(t, 4, "replica 2 could not start", "address already in use")
	check(t, taken.Close())

	dev = start()
	rig.Run(t, "get", "greeting").Want(t, 0, "hello")
	dev.Kill()
	rig.Eventually(t, "the replicas to end with dev", func() bool { return rig.Run(t, "status").Code == 3 })
}
