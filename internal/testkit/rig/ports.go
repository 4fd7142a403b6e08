package rig

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/eyewall-io/eyewall/internal/config"
)

// Blocks lie below the kernel's ephemeral ports, so a restarted replica finds its own still free.
const (
	firstPort  = 12000
	blockSize  = 8 * config.PortsPerReplica
	blockCount = 25
)

// Ports reserves 800 loopback ports, enough for 8 replicas, until the test ends,
// and returns the first. Of each hundred, those from 50 up are free for other uses.
func Ports(t testing.TB) int {
	t.Helper()
	base := 0
	Eventually(t, "a free block of ports", func() bool {
		for _, block := range rand.Perm(blockCount) {
			base = firstPort + block*blockSize
			// An abstract socket is a lock between test binaries that no crash leaves behind.
			lock, err := net.Listen("unix", fmt.Sprintf("@eyewall-rig-ports-%d", base))
			if err != nil {
				continue
			}
			if blockIsFree(base) {
				t.Cleanup(func() { _ = lock.Close() })
				return true
			}
			_ = lock.Close()
		}
		return false
	})
	return base
}

// blockIsFree looks for users of the block that are not rigs. It reads the
// kernel's tables: a probing socket could outlive its Close in a forked child.
func blockIsFree(base int) bool {
	const timeWait = "06"
	for _, name := range []string{"tcp", "tcp6", "udp", "udp6"} {
		table, _ := os.ReadFile("/proc/net/" + name) // absent without IPv6
		for _, row := range socketRow.FindAllSubmatch(table, -1) {
			port, _ := strconv.ParseInt(string(row[1]), 16, 32)
			if int(port) >= base && int(port) < base+blockSize && string(row[2]) != timeWait {
				return false
			}
		}
	}
	return true
}

// socketRow finds the local port and the state.
var socketRow = regexp.MustCompile(`(?m)^ *\d+: \w+:(\w+) \S+ (\w+)`)
