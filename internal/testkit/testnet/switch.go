package testnet

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync/atomic"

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

// Drop has the switch drop the frames that match any of some nft expressions, until heal is called.
func (l *LAN) Drop(matches ...string) (heal func()) {
	l.t.Helper()
	table := fmt.Sprint("table bridge drop", tables.Add(1))
	l.Switch(fmt.Sprintf("%s {\nchain cut {\ntype filter hook forward priority 0\n%s drop\n}\n}\n", table, strings.Join(matches, " drop\n")), "nft", "-f", "-")
	return func() { l.Switch("delete "+table+"\n", "nft", "-f", "-") }
}

// tables numbers the tables of Drop.
var tables atomic.Int64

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
