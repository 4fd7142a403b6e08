package testnet

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// Switch runs a command where the two bridges are, and returns its output. Host
// N's ports there are dataN and controlN. A rule there binds DPDK too, which
// bypasses a host's own.
func (l *LAN) Switch(stdin string, args ...string) string {
	l.t.Helper()
	line := append(enter(l.hub), args...)
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Stdin = strings.NewReader(stdin)
	return rig.Spawn(l.t, cmd).Wait().Want(l.t, 0)
}

// Within calls f on a thread in a host's network. The sockets that f opens stay there.
func (l *LAN) Within(host int, f func() error) {
	l.t.Helper()
	network, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", l.hosts[host]))
	if err != nil {
		l.t.Fatal(err)
	}
	defer network.Close()
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with the goroutine
		err := unix.Setns(int(network.Fd()), unix.CLONE_NEWNET)
		if err == nil {
			err = f()
		}
		done <- err
	}()
	if err := <-done; err != nil {
		l.t.Fatal(err)
	}
}
