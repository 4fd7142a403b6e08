package faults_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func member(id int) string {
	return fmt.Sprintf("%d=%v:7400,control=%v:7400", id, testnet.DataIP(id), testnet.ControlIP(id))
}

// startApart makes replicas 1 to 3 on hosts of their own, and has a host to spare.
func startApart(t *testing.T, tuning ...string) *cluster {
	const hosts = 5
	lan := testnet.New(t, hosts)
	for host := range hosts {
		lan.UseKernel(host)
	}
	c := plan(t, lan, rig.Options{Members: []string{member(1), member(2), member(3)}, Prefix: lan.Prefix, Tuning: tuning})
	c.create()
	return c
}

// throttle slows what a replica's control port receives.
func (c *cluster) throttle(id int, rate string) {
	c.lan.Switch("", "tc", "qdisc", "replace", "dev", fmt.Sprint("control", id), "root", "tbf", "rate", rate, "burst", "128k", "latency", "200ms")
}

// leaveBehind kills a replica, and writes what it can then get only from a checkpoint.
func (c *cluster) leaveBehind(id, size int) (intact func()) {
	c.Kill(id)
	intact = c.fill(size)
	leader := c.WaitLeader(id)
	last := c.report(leader).Logs[0].Last
	flush := c.flusher()
	rig.Eventually(c.t, "the log to be trimmed", func() bool {
		flush()
		return c.report(leader).Logs[0].First >= last
	})
	return intact
}

// Dgraph 2707.
func TestAFollowerKilledMidCheckpointCatchesUpUnderTheSameLeader(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	c := startApart(t, `arena = "8MiB"`)
	// Replica 1 is hasty only for the first election. After that, starvation causes no other.
	const calm = "--election-timeout=30s"
	c.Start(1, "--election-timeout=1s")
	c.Start(2, calm)
	c.Start(3, calm)
	c.StartAll()
	c.lead(2)
	c.Stop(1)
	c.Start(1, calm)
	c.lead(2)
	intact := c.leaveBehind(3, size)
	load, before := c.startLedger(), c.report(2).Logs

	c.throttle(3, "1mbit")
	c.Start(3, calm)
	rig.Eventually(t, "the copy to begin", func() bool { return diskUse(c.path(3, "rocksdb.incoming")) > blobSize })
	c.Kill(3)
	if got := diskUse(c.path(3, "rocksdb.incoming")); got == 0 || got >= size {
		t.Fatalf("the kill came after %d bytes of %d", got, size)
	}
	c.throttle(3, "10gbit")
	c.Start(3, calm)
	c.waitVoter(3)
	load.finish()
	intact()
	for i, log := range c.report(2).Logs {
		if log.Leader != 2 || log.Term != before[i].Term {
			t.Errorf("replica %d leads log %d in term %d, after replica 2 in term %d", log.Leader, i, log.Term, before[i].Term)
		}
	}
}

// killAt starts a replica, and kills it as soon as it does something to a name in its folder.
func (c *cluster) killAt(id int, event uint32, name string) {
	t := c.t
	t.Helper()
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	check(t, err)
	events := os.NewFile(uintptr(fd), "inotify")
	defer events.Close()
	_, err = unix.InotifyAddWatch(fd, c.ReplicaDir(id), event)
	check(t, err)
	check(t, events.SetReadDeadline(time.Now().Add(rig.Patience)))
	c.Start(id)
	for buf := make([]byte, 4096); ; {
		n, err := events.Read(buf)
		if err != nil {
			t.Fatalf("waiting for event %#x on %s: %v", event, name, err)
		}
		for rest := buf[:n]; len(rest) > 0; {
			end := unix.SizeofInotifyEvent + binary.NativeEndian.Uint32(rest[unix.SizeofInotifyEvent-4:])
			if strings.TrimRight(string(rest[unix.SizeofInotifyEvent:end]), "\x00") == name {
				c.Kill(id)
				return
			}
			rest = rest[end:]
		}
	}
}

// raft-engine 288.
func TestKillsDuringAnInstallAndAgainDuringRecovery(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Durability: "memory", Tuning: small})
	load := c.startLedger()
	for range rig.Scale(1, 20) {
		// After each of the two renames that switch the stores.
		for _, at := range []struct {
			event uint32
			name  string
		}{{unix.IN_MOVED_TO, "rocksdb.replaced"}, {unix.IN_MOVED_FROM, "rocksdb.incoming"}} {
			intact := c.leaveBehind(3, 1<<20)
			c.killAt(3, at.event, at.name)
			c.killAt(3, unix.IN_OPEN, "rocksdb")
			c.killAt(3, unix.IN_OPEN, "flashlog")
			c.Start(3)
			c.lead(3)
			intact()
			load.advance()
		}
	}
	load.finish()
}

// Kvrocks 1319. The log passes its budget while the checkpoint travels.
func TestAJoinOverASlowLinkTakesOneCheckpoint(t *testing.T) {
	t.Parallel()
	c := startApart(t, `arena = "8MiB"`, `flashlog = "4MiB"`)
	c.StartAll()
	intact := c.fill(4 << 20)
	c.Must("flush", patience)
	load, value := c.startLedger(), blob()
	ticks := time.NewTicker(50 * time.Millisecond)
	defer ticks.Stop()
	// The log is kept only up to 8 times its budget, however long the join takes.
	left := 12 << 20
	stop := background(t, func(ctx context.Context) error {
		<-ticks.C
		if left -= len(value); left < 0 {
			return nil
		}
		return c.db.Put(ctx, []byte("steady"), value)
	})
	c.throttle(4, "12mbit")
	c.join(4, "add", member(4))
	stop()
	if n := c.report(4).Repairs.Rebuilds; n != 1 {
		t.Errorf("the newcomer took %d checkpoints", n)
	}
	c.lead(4)
	intact()
	load.finish()
}
