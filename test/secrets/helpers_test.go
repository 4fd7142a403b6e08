// Package secrets_test checks encryption and the rotation of keys, on real processes in private
// network namespaces.
package secrets_test

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

// hosts is one for the commands, three replicas, and a newcomer.
const hosts = 5

// cluster has replica i on host i of its LAN, and runs commands on host 0.
type cluster struct {
	*rig.Cluster
	t   *testing.T
	lan *testnet.LAN
}

func member(id int) string {
	return fmt.Sprintf("%d=%v:7400,control=%v:7400", id, testnet.DataIP(id), testnet.ControlIP(id))
}

// newCluster makes three replicas, of which onDPDK (or none, if 0) uses DPDK, and starts nothing.
func newCluster(t *testing.T, onDPDK int, initArgs ...string) cluster {
	lan := testnet.New(t, hosts)
	for host := range hosts {
		if host == 0 || host != onDPDK {
			lan.UseKernel(host)
		}
	}
	return cluster{t: t, lan: lan, Cluster: rig.Init(t, rig.Options{
		Logs: 2, Durability: "disk", Tuning: []string{`arena = "32MiB"`}, InitArgs: initArgs,
		Members: []string{member(1), member(2), member(3)}, Prefix: lan.Prefix,
		ServeArgs: func(id int) []string {
			if id != onDPDK {
				return nil
			}
			return []string{"--dataplane", "dpdk", "--eal", testnet.EAL(testnet.AFPacket)}
		},
	})}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (c cluster) copyFile(from, to string) {
	c.t.Helper()
	data, err := os.ReadFile(from)
	check(c.t, err)
	check(c.t, os.WriteFile(to, data, 0o600))
}

// keep copies cluster.toml and some files beside it to a new folder, and returns the flag that names that.
func (c cluster) keep(names ...string) (flag string) {
	c.t.Helper()
	dir := c.t.TempDir()
	for _, name := range append(names, config.ClusterFile) {
		c.copyFile(filepath.Join(c.Dir, name), filepath.Join(dir, filepath.Base(name)))
	}
	return "--cluster=" + dir
}

func (c cluster) key(verb, role string) rig.Result {
	c.t.Helper()
	return c.Run("key", verb, role, "--timeout=60s")
}

func (c cluster) lead(id int) {
	c.t.Helper()
	c.Must("leader", "transfer", strconv.Itoa(id))
}

func (c cluster) restartAll() {
	c.t.Helper()
	c.Kill(c.IDs()...)
	c.StartAll()
}

// appendMeanwhile has one client append without a pause. What it returns ends that, and requires
// every record to be there once.
func (c cluster) appendMeanwhile() (finish func()) {
	reader, writer := io.Pipe()
	cmd := c.Command("log", "append", "meanwhile", "--timeout=60s")
	cmd.Stdin = reader
	appender := rig.Spawn(c.t, cmd)
	c.t.Cleanup(func() { _ = reader.Close() })
	ctx, stop := context.WithCancel(c.t.Context())
	written := make(chan string, 1)
	go func() {
		var all strings.Builder
		pace := time.NewTicker(rig.Pace)
		defer pace.Stop()
		for i := 0; ctx.Err() == nil; i++ {
			<-pace.C
			_, _ = fmt.Fprintln(io.MultiWriter(&all, writer), i)
		}
		// This one is sent after all that the test has done.
		_, _ = fmt.Fprintln(io.MultiWriter(&all, writer), "last")
		_ = writer.Close()
		written <- all.String()
	}()
	rig.Eventually(c.t, "the first record", func() bool { return c.Run("log", "read", "meanwhile").Stdout != "" })
	return func() {
		c.t.Helper()
		stop()
		appender.Wait().Want(c.t, 0)
		if got, want := c.Must("log", "read", "meanwhile"), <-written; got != want {
			c.t.Fatalf("the stream has %d bytes, and %d were appended", len(got), len(want))
		}
	}
}
