package engine

import (
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// office is what the lanes share about leading.
//
// A replica serves once it has committed an entry of its term in every log, and
// a quorum has then confirmed that it still leads each. Without that last round
// it might hold one log from before another replica served, and one from after.
// With it, periods of service are totally ordered, so confirming any one log is
// enough for a read, and the commit indexes here cover every earlier period.
type office struct {
	all wire.Mask
	// epoch changes whenever terms does. complete is the epoch if every term is
	// set, and serving is the epoch once it has been confirmed; otherwise they are 0.
	complete, serving atomic.Uint64

	mu    sync.Mutex
	epoch uint64
	// terms has each log's term if this replica is its established leader.
	terms     wire.Vector
	led       wire.Mask
	confirmed wire.Mask
	gangs     uint64
}

func (o *office) setTerm(log int, term uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.serving.Store(0)
	o.complete.Store(0)
	o.epoch++
	o.terms[log], o.confirmed = term, 0
	if o.led &^= 1 << log; term != 0 {
		o.led |= 1 << log
	}
	if o.led == o.all {
		o.complete.Store(o.epoch)
	}
}

// confirm reports whether that was the last confirmation needed.
func (o *office) confirm(log int, epoch uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if epoch != o.epoch {
		return false
	}
	if o.confirmed |= 1 << log; o.confirmed != o.all {
		return false
	}
	o.serving.Store(epoch)
	return true
}
