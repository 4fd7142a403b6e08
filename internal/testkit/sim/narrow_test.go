package sim

import (
	"fmt"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func largerThan(size int) filter { return func(d *datagram) bool { return len(d.data) > size } }

// Every path stays narrow to the end, while pieces are lost, repeated and reordered, and replicas crash.
func TestNarrowPaths(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			s := seededScene(t, seed, shape{logs: 2})
			s.net.cut(largerThan(wire.MinProbe + 150*int(seed)))
			pieces := s.net.record(func(d *datagram) bool { return d.kind() == wire.KindPeerPiece })
			s.net.add(rule{match: everything, loss: 0.02, copies: 0.05, delay: 200 * us})
			value := fmt.Sprintf("%05000d", seed)
			for i := range 12 {
				key := fmt.Sprint("key", i)
				s.write(put(key, value)).wait()
				if got := s.read(linearizable, get(key)).wait()[0].Data; string(got) != value {
					t.Fatalf("%s came back as %d other bytes", key, len(got))
				}
				if i == 5 {
					s.a.kill()
				}
			}
			if len(pieces.kept) == 0 {
				t.Fatal("nothing went in pieces")
			}
			s.finish()
		})
	}
}
