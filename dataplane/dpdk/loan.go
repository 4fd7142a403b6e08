//go:build dpdk

package dpdk

import (
	"fmt"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// loanPlan divides the driver's quarter of the arena.
type loanPlan struct {
	target int // how many buffers the mempool should have
	floor  int // receiving stops here, so that the rings stay full and sending goes on
	inbox  int // how many received packets may wait for one lane
	// references is how many buffers the sent frames of one NIC queue may keep.
	references int
}

func planLoan(c dataplane.Config, devices []device) (loanPlan, error) {
	const mostInbox = 1024
	var floor, nicQueues int
	for _, d := range devices {
		floor += d.posted
		switch {
		case d.linear && d.kind == kindNIC:
			floor += 2*burst + d.queues*nicDescriptors // it keeps the copies that it has sent
		case d.linear:
			floor += 2 * burst
		case d.kind == kindNIC:
			nicQueues += d.queues
		}
	}
	_, total := c.Arena.Usage()
	spare := total/4 - floor
	least := burst * (c.Lanes + 1)
	if spare < least {
		return loanPlan{}, fmt.Errorf("these devices need an arena of %d buffers, and this one has %d", 4*(floor+least), total)
	}
	var references int
	if nicQueues > 0 {
		references = min(nicDescriptors, (spare-least)/2/nicQueues)
		spare -= references * nicQueues
	}
	stock := min(burst*c.Lanes, spare-burst*c.Lanes)
	return loanPlan{target: floor + stock, floor: floor, inbox: min(mostInbox, (spare-stock)/c.Lanes), references: references}, nil
}

// loan tracks the buffers that DPDK has from the arena. One comes back when a frame lands in it.
type loan struct {
	loanPlan
	arena *nvm.Arena
	count atomic.Int32
	lent  []atomic.Bool
}

func newLoan(arena *nvm.Arena, plan loanPlan) *loan {
	_, total := arena.Usage()
	return &loan{loanPlan: plan, arena: arena, lent: make([]atomic.Bool, total+1)}
}

// borrow takes from the arena, as far as it can, what the mempool lacks.
func (l *loan) borrow(into []nvm.Buffer) int {
	have := l.count.Load()
	want := min(len(into), l.target-int(have))
	if want <= 0 || !l.count.CompareAndSwap(have, have+int32(want)) {
		return 0
	}
	n := l.arena.Alloc(into[:want])
	l.count.Add(int32(n - want))
	for _, b := range into[:n] {
		l.lent[b].Store(true)
	}
	return n
}

// credit is how many frames may be received.
func (l *loan) credit() int { return max(0, int(l.count.Load())-l.floor) }

func (l *loan) repay(frames []received) {
	for _, f := range frames {
		l.lent[f.buffer].Store(false)
	}
	l.count.Add(-int32(len(frames)))
}

// recall frees all that is still lent, once the devices have stopped.
func (l *loan) recall() {
	for b := range l.lent {
		if l.lent[b].Swap(false) {
			l.arena.Release(nvm.Buffer(b))
		}
	}
}
