package chain_test

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/dpdk"
	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
	"github.com/eyewall-io/eyewall/node"
	"github.com/eyewall-io/eyewall/nvm"
)

// With these variables this program is a replica, whose driver is watched. The second is empty for kernel UDP.
const watchedDir, watchedEAL = "EYEWALL_TEST_WATCHED", "EYEWALL_TEST_EAL"

const inPlace = "forwarded from where it arrived"

var marker = regexp.MustCompile(`never copy \d+\.`)

// watched prints whether each marker that a chain brought is handed back to the driver where it arrived.
// The drivers' own tests show that they send such a span without copying it.
type watched struct {
	dataplane.Port
	arrived map[string][]*byte
}

func isRelay(datagram []byte) bool {
	return len(datagram) > wire.HeaderSize && wire.Kind(datagram[2]) == wire.KindRaft && datagram[wire.HeaderSize] == wire.TypeRelay
}

func (w *watched) Receive(into []dataplane.Packet) int {
	n := w.Port.Receive(into)
	for _, p := range into[:n] {
		if found := marker.Find(p.Data); found != nil && isRelay(p.Data) {
			w.arrived[string(found)] = append(w.arrived[string(found)], &found[0])
		}
	}
	return n
}

func (w *watched) Send(queue int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	for _, part := range append([]nvm.Span{{Data: head}}, spans...) {
		found := marker.Find(part.Data)
		switch places := w.arrived[string(found)]; {
		case places == nil || !isRelay(head):
		case part.Buffer != 0 && slices.Contains(places, &found[0]):
			fmt.Println(inPlace)
		default:
			fmt.Printf("%s arrived at %v, and was forwarded from %p in buffer %d\n", found, places, found, part.Buffer)
		}
	}
	w.Port.Send(queue, to, head, spans)
}

func serveWatched(dir, eal string) {
	driver := dataplane.Driver(udp.Open)
	if eal != "" {
		driver = dpdk.Driver(eal)
	}
	n, err := node.Open(node.Config{Dir: dir, Dataplane: func(cfg dataplane.Config) ([]dataplane.Port, error) {
		ports, err := driver(cfg)
		for i := range ports {
			ports[i] = &watched{ports[i], map[string][]*byte{}}
		}
		return ports, err
	}})
	if err == nil {
		<-n.Done()
		err = n.Err()
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(2)
}

func TestAFollowerForwardsThePayloadFromWhereItArrived(t *testing.T) {
	t.Parallel()
	for name, eal := range map[string]string{"udp": "", "dpdk": testnet.EAL(testnet.AFPacket)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 1, false, eal != "", false)
			self, err := os.Executable()
			if err != nil {
				t.Fatal(err)
			}
			cmd := c.lan.Command(2, self)
			cmd.Env = append(os.Environ(), watchedDir+"="+c.ReplicaDir(2), watchedEAL+"="+eal)
			follower := rig.Spawn(t, cmd)
			c.Start(1)
			c.Start(3)
			c.Must("set", "preferred-leader", "1")
			c.Must("set", "fan-out", "chain")

			var said string
			rig.Eventually(t, "replica 2 to forward", func() bool {
				c.writes++
				// The marker is first in an entry's only datagram, and then in the last of several.
				c.Must("put", "key", strings.Repeat("v", c.writes%2*4000)+fmt.Sprintf("never copy %d.", c.writes))
				var complaints string
				if said, complaints = follower.Output(); follower.Exited() {
					t.Fatalf("replica 2 has exited: %s", complaints)
				}
				return strings.Count(said, "\n") >= 4
			})
			for line := range strings.Lines(said[:strings.LastIndex(said, "\n")+1]) {
				if line != inPlace+"\n" {
					t.Error(line)
				}
			}
		})
	}
}
