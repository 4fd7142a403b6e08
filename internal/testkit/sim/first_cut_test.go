package sim

import (
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A write may commit in one log while the cut ahead of it is lost in another.
func TestANewClustersFirstCutAbortsWithNoWriteBehindIt(t *testing.T) {
	w := newWorld(t, 1, shape{})
	w.net.cut(onLog(0), func(d *datagram) bool {
		_, payload, ok := d.peer(wire.KindRaft)
		return ok && len(payload) > 0
	})
	leader := w.leader()
	first := w.newClient(0).write(put(w.keyOn(1, "first"), "1"))
	w.run(3 * w.timeout)
	leader.kill()
	w.net.heal()
	w.await("the first write", func() bool {
		for _, r := range w.replicas {
			if r.up() && r.engine().Applier().Stats().Counts.Puts > 0 && r.engine().Applier().Level() != wire.MaxLevel {
				w.failf("replica %d has executed a write at level %d", r.id, r.engine().Applier().Level())
			}
		}
		return first.done
	})
	w.finish()
}
