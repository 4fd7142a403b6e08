package secrets_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// capture returns every frame that any host of the test's own LAN sent or received during work.
func (c cluster) capture(work func()) (frames [][]byte) {
	c.t.Helper()
	sockets := make([]int, hosts)
	for host := range hosts {
		c.lan.Within(host, func() (err error) {
			all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
			if sockets[host], err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(all)); err != nil {
				return err
			}
			return unix.SetsockoptInt(sockets[host], unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 128<<20)
		})
	}
	work()
	buf := make([]byte, 1<<17)
	for _, socket := range sockets {
		stats, err := unix.GetsockoptTpacketStats(socket, unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if check(c.t, err); stats.Drops > 0 {
			c.t.Fatalf("the capture lost %d frames", stats.Drops)
		}
		for range stats.Packets {
			n, err := unix.Read(socket, buf)
			if errors.Is(err, unix.EAGAIN) {
				break
			}
			check(c.t, err)
			frames = append(frames, bytes.Clone(buf[:n]))
		}
		check(c.t, unix.Close(socket))
	}
	return frames
}

// Every key, value, stream and record in these tests has this in it.
const secret = "confidential"

// exercise sends data every way that it can go, with each replica as the leader.
func (c cluster) exercise() {
	value := strings.Repeat(secret, 2000)
	for id := 1; id <= 3; id++ {
		c.lead(id)
		c.Must("put", secret+"/small", secret)
		c.Must("put", secret+"/large", value)
		c.Run("get", secret+"/large").Want(c.t, 0, value)
		c.Run("get", secret+"/small", "--read", "causal").Want(c.t, 0, secret)
		c.RunInput(strings.NewReader(secret+"\n"), "log", "append", secret).Want(c.t, 0)
	}
	c.Run("scan").Want(c.t, 0, secret)
	c.Run("log", "read", secret).Want(c.t, 0, secret)
	c.Must("verify")
	c.Must("backup", filepath.Join(c.t.TempDir(), "backup"))
}

// wantOnTheWire requires the secret to be readable in datagrams of each direction, or in none. On
// the control port it never is.
func (c cluster) wantOnTheWire(readable bool) {
	c.t.Helper()
	const etherType, protocol, payload = 12, 14 + 9, 14 + 20 + 8
	roles := map[wire.Role]string{wire.FromClient: "from clients", wire.ToClient: "to clients", wire.BetweenReplicas: "between replicas"}
	sent, leaks := map[string]int{}, map[string]bool{}
	for _, frame := range c.capture(c.exercise) {
		way := "other"
		switch {
		case len(frame) < payload+4 || binary.BigEndian.Uint16(frame[etherType:]) != unix.ETH_P_IP:
		case frame[protocol] == unix.IPPROTO_TCP:
			way = "control"
		case frame[protocol] == unix.IPPROTO_UDP:
			version, kind := frame[payload+1], wire.Kind(frame[payload+2])
			way = roles[kind.Role()]
			// A client's first datagrams come before it knows of the switch, and hold no data.
			if !readable && version == wire.Version && !slices.Contains([]wire.Kind{wire.KindHello, wire.KindClientProbe, wire.KindLocate}, kind) {
				c.t.Fatalf("a datagram of kind %#x is not encrypted", kind)
			}
		}
		if sent[way] += len(frame); bytes.Contains(frame, []byte(secret[:8])) {
			leaks[way] = true
		}
	}
	for _, way := range append(slices.Collect(maps.Values(roles)), "control") {
		if sent[way] < 20_000 {
			c.t.Errorf("only %d bytes were captured: %s", sent[way], way)
		}
	}
	var want []string
	if readable {
		delete(leaks, "other") // ICMP may quote an answer whose client has gone
		want = slices.Sorted(maps.Values(roles))
	}
	if got := slices.Sorted(maps.Keys(leaks)); !slices.Equal(got, want) {
		c.t.Fatalf("the data can be read in %q, want %q", got, want)
	}
}

func TestEncryptionIsSwitchedWhileServing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	c.StartAll()
	finish := c.appendMeanwhile()
	c.Run("set", "--json").Want(t, 0, `"encryption": "off"`)
	c.wantOnTheWire(true)

	c.Run("set", "encryption", "yes").Want(t, 2, "on or off")
	c.Stop(1)
	c.Run("set", "encryption", "on").Want(t, 0, "Replica 1 missed the change")
	c.StartAll()
	rig.Eventually(t, "replica 1 to catch up", func() bool { return strings.Contains(c.Log(1), "took a new keyring") })
	c.Run("set", "--json").Want(t, 0, `"encryption": "on"`)
	c.wantOnTheWire(false)

	c.Must("set", "encryption", "off")
	c.Run("set", "--json").Want(t, 0, `"encryption": "off"`)
	c.wantOnTheWire(true)
	finish()
}

func TestAClusterCanBeEncryptedFromItsFirstDatagram(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, "--encrypt")
	for _, frame := range c.capture(c.StartAll) {
		if at := 14 + 20 + 8; len(frame) > at+1 && frame[14+9] == unix.IPPROTO_UDP && frame[at+1] == wire.Version {
			t.Fatalf("a datagram of kind %#x is not encrypted", frame[at+2])
		}
	}
	c.restartAll()
	c.wantOnTheWire(false)

	// Datagrams now go in pieces, each of which is encrypted again.
	heal := c.lan.Drop("ip protocol udp ip length > 1300")
	large := strings.Repeat(secret, 1000)
	c.Must("put", "narrow", large)
	c.Run("get", "narrow").Want(t, 0, large)
	heal()

	backup := filepath.Join(t.TempDir(), "backup")
	c.Must("backup", backup)
	restored := rig.New(t, rig.Options{Replicas: 1})
	restored.Must(append([]string{"restore", backup}, restored.InitFlags()...)...)
	restored.StartAll()
	restored.Run("set", "--json").Want(t, 0, `"encryption": "on"`)
}
