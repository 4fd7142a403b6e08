// Package dpdk_test runs clusters of real processes on DPDK's virtual devices,
// in private network namespaces.
package dpdk_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

const kernel = "udp"

// cluster has replica i on host i of its LAN, and runs commands on host 0, over kernel UDP.
type cluster struct {
	*rig.Cluster
	t   *testing.T
	lan *testnet.LAN
}

// newCluster makes a cluster with a replica for each driver, and starts nothing.
func newCluster(t *testing.T, durability string, drivers ...string) cluster {
	lan := testnet.New(t, 1+len(drivers))
	lan.UseKernel(0)
	o := rig.Options{Durability: durability, Prefix: lan.Prefix}
	for i, driver := range drivers {
		id := i + 1
		o.Members = append(o.Members, fmt.Sprintf("%d=%v:7400,control=%v:7400", id, testnet.DataIP(id), testnet.ControlIP(id)))
		if driver == kernel {
			lan.UseKernel(id)
		}
	}
	o.ServeArgs = func(id int) []string {
		if drivers[id-1] == kernel {
			return nil
		}
		return []string{"--dataplane", "dpdk", "--eal", testnet.EAL(drivers[id-1])}
	}
	return cluster{Cluster: rig.Init(t, o), t: t, lan: lan}
}

// newMemifCluster makes three replicas on one host, which reach each other only
// over memif. Each also has a veth to the host's kernel, for the commands.
func newMemifCluster(t *testing.T, durability string) cluster {
	lan := testnet.New(t, 1)
	lan.IP(0, "link add hub up type bridge", fmt.Sprintf("addr add %v/24 dev hub", testnet.DataIP(0)))
	o := rig.Options{Durability: durability, Prefix: func(int) []string { return lan.Prefix(0) }}
	for id := 1; id <= 3; id++ {
		o.Members = append(o.Members, fmt.Sprintf("%d=%v:7400,control=127.0.0.1:%d", id, testnet.DataIP(id), 7400+id))
		index := id * 4096 // net_af_packet needs its pid XOR this to be unique in the namespace
		lan.IP(0, fmt.Sprintf("link add hub%d index %d up master hub type veth peer name data%[1]d index %[3]d", id, index+1, index),
			fmt.Sprintf("link set data%d arp off up", id), fmt.Sprintf("link set hub%d type bridge_slave isolated on", id))
	}
	o.ServeArgs = func(id int) []string {
		return []string{"--dataplane", "dpdk", "--eal", fmt.Sprintf("%s --vdev net_af_packet0,iface=data%d,framecnt=4096", testnet.MemifEAL(id-1, 3), id)}
	}
	return cluster{Cluster: rig.Init(t, o), t: t, lan: lan}
}

// line is a line of import or export.
type line struct {
	Key         string `json:"key"`
	Value       string `json:"value,omitempty"`
	ValueBase64 []byte `json:"value_base64,omitempty"`
}

// packages returns each stanza of dpkg's status file.
func packages(t *testing.T) (lines []line) {
	text, err := os.ReadFile("/var/lib/dpkg/status")
	if err != nil {
		t.Fatal(err)
	}
	for i, stanza := range strings.Split(strings.TrimSpace(string(text)), "\n\n") {
		name, _, _ := strings.Cut(strings.TrimPrefix(stanza, "Package: "), "\n")
		lines = append(lines, line{Key: fmt.Sprintf("dpkg/%s/%d", name, i), ValueBase64: []byte(stanza)})
	}
	return lines
}

func blob(key string, size int) line {
	value := make([]byte, size)
	for i := range value {
		value[i] = byte(rand.Uint32())
	}
	return line{Key: key, ValueBase64: value}
}

func jsonLines(t *testing.T, lines []line) *bytes.Buffer {
	var text bytes.Buffer
	for _, l := range lines {
		if err := json.NewEncoder(&text).Encode(l); err != nil {
			t.Fatal(err)
		}
	}
	return &text
}

func (c cluster) load(lines ...line) {
	c.t.Helper()
	c.RunInput(jsonLines(c.t, lines), "import", "--timeout", "60s", "-").Want(c.t, 0)
}

// holds fails the test unless every replica has exactly these lines.
func (c cluster) holds(want []line) {
	c.t.Helper()
	got := map[string]string{}
	for text := range strings.Lines(c.Must("export", "--timeout", "60s")) {
		var l line
		if err := json.Unmarshal([]byte(text), &l); err != nil {
			c.t.Fatal(err)
		}
		got[l.Key] = l.Value + string(l.ValueBase64)
	}
	for _, l := range want {
		if value, ok := got[l.Key]; value != string(l.ValueBase64) {
			c.t.Fatalf("%s: exported %d bytes (present: %v) that are not the %d imported", l.Key, len(value), ok, len(l.ValueBase64))
		}
	}
	if len(got) != len(want) {
		c.t.Fatalf("exported %d keys, want %d", len(got), len(want))
	}
	c.Run("verify", "--timeout", "60s").Want(c.t, 0, "equal")
}
