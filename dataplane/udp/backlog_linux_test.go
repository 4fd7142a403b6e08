package udp

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
	"github.com/eyewall-io/eyewall/nvm"
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

// usualBuffer is what Linux grants by default without CAP_NET_ADMIN. It doubles it.
const usualBuffer = 212992

func hostAddr(host int) netip.AddrPort { return netip.AddrPortFrom(testnet.DataIP(host), 9400) }

// reaches sends a datagram, and reports whether it arrives in time.
func reaches(from, to *lane, addr netip.AddrPort, limit time.Duration) bool {
	from.Send(0, addr, []byte("ping"), nil)
	from.Flush()
	var packet [1]dataplane.Packet
	for deadline := time.Now().Add(limit); to.Receive(packet[:]) == 0; to.Wait(time.Until(deadline)) {
		if time.Now().After(deadline) {
			return false
		}
	}
	to.in.arena.Release(packet[0].Buffer)
	return true
}

func TestDeadAddressesDoNotBlockAHealthyOne(t *testing.T) {
	// From late on, hosts have no address and so answer no ARP.
	const sender, healthy, late, dead = 0, 1, 2, 4
	for name, run := range map[string]int{"interleaved": 1, "one after another": 200} {
		t.Run(name, func(t *testing.T) {
			lan := testnet.New(t, late+dead)
			open := func(host int) (l *lane) {
				lan.UseKernel(host)
				lan.Within(host, func() error {
					ports, err := Open(dataplane.Config{Arena: nvm.NewArena(256, 1500), Addr: hostAddr(host), Queues: 1, Lanes: 1, MTU: 1500})
					if err == nil {
						l = ports[0].(*lane)
					}
					return err
				})
				t.Cleanup(func() { _ = l.Close() })
				return l
			}
			from, to := open(sender), open(healthy)
			// The kernel never gives up, so nothing here is rescued by a slow machine.
			lan.IP(sender, "ntable change name arp_cache dev data mcast_probes 100000 retrans 50")
			s := &from.sockets[0]
			if err := unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, usualBuffer); err != nil {
				t.Fatal(err)
			}
			s.backlog = newBacklog(s.fd)

			lan.Within(sender, func() error {
				for round := range 200 {
					for range run {
						for host := range dead {
							if run == 1 || host == round%dead {
								from.Send(0, hostAddr(late+host), make([]byte, 1400), nil)
							}
						}
					}
					if !reaches(from, to, hostAddr(healthy), 10*time.Second) {
						return fmt.Errorf("in round %d the healthy address got nothing", round)
					}
				}
				if from.Dropped() == 0 {
					return errors.New("no drop was counted")
				}
				return nil
			})

			// The others keep the socket filled, and yet an address that comes to life is served again.
			revived := open(late)
			lan.Within(sender, func() error {
				var packets [receiveBurst]dataplane.Packet
				for deadline := time.Now().Add(rig.Patience); time.Now().Before(deadline); revived.Wait(10 * time.Millisecond) {
					from.Send(0, hostAddr(late), []byte("back"), nil)
					from.Flush()
					for _, p := range packets[:revived.Receive(packets[:])] {
						if string(p.Data) == "back" && !s.backlog.unresolved[testnet.DataIP(late)] {
							return nil
						}
						revived.in.arena.Release(p.Buffer)
					}
				}
				return errors.New("the address that came to life is still shunned")
			})
		})
	}
}
