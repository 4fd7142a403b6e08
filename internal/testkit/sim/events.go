package sim

import "time"

type event struct {
	at  time.Duration
	seq uint64
	do  func()
}

func (e *event) before(o *event) bool { return e.at < o.at || e.at == o.at && e.seq < o.seq }

// events is a binary heap. container/heap would box every event.
type events struct {
	heap []event
	seq  uint64
}

func (q *events) push(at time.Duration, do func()) {
	q.seq++
	q.heap = append(q.heap, event{at, q.seq, do})
	for h, i := q.heap, len(q.heap)-1; i > 0 && h[i].before(&h[(i-1)/2]); i = (i - 1) / 2 {
		h[i], h[(i-1)/2] = h[(i-1)/2], h[i]
	}
}

func (q *events) pop() event {
	first, n := q.heap[0], len(q.heap)-1
	q.heap[0], q.heap[n] = q.heap[n], event{}
	q.heap = q.heap[:n]
	for h, i := q.heap, 0; ; {
		child := 2*i + 1
		if child+1 < n && h[child+1].before(&h[child]) {
			child++
		}
		if child >= n || !h[child].before(&h[i]) {
			return first
		}
		h[i], h[child], i = h[child], h[i], child
	}
}

// thread is a lane or a client. It runs only when its port is woken or the
// deadline that it gave has come, as a sleeping thread would.
type thread struct {
	world *world
	// poll runs a round and returns the next deadline. Nil is a thread that has ended.
	poll func() time.Time
	// due is when it runs next, or 0. Its other events are stale.
	due         time.Duration
	pausedUntil time.Duration
	spins       int
	fire        func()
}

// maxSpins is how many rounds in a row may ask for another at once.
const maxSpins = 10000

func (t *thread) begin(w *world, poll func() time.Time) {
	t.world, t.poll, t.due, t.fire = w, poll, 0, t.run
	t.wake()
}

func (t *thread) wake() {
	if t.poll != nil {
		t.runAt(t.world.now + t.world.between(2*us, 20*us))
	}
}

func (t *thread) runAt(at time.Duration) {
	if t.due == 0 || at < t.due {
		t.due = at
		t.world.events.push(at, t.fire)
	}
}

func (t *thread) run() {
	w := t.world
	if t.poll == nil || t.due != w.now {
		return
	}
	if t.due = 0; w.now < t.pausedUntil {
		t.runAt(t.pausedUntil)
		return
	}
	next := t.poll().Sub(startTime)
	if next > w.now {
		t.spins = 0
	} else if t.spins++; t.spins > maxSpins {
		w.failf("a thread spins: its deadline is always past")
	}
	t.runAt(max(next, w.now+us))
}
