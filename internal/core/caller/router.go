package caller

import (
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// router picks a session for each write, so that ordered writes take effect in order.
//
// Only the writes of one session are ordered, and a write to several logs goes in the session of
// the lowest. A later write to one of the other logs could overtake it in that log's own session.
// So while a session has ordered writes to a log outstanding, it holds that log. Later writes to
// the log either join that session or wait in the backlog.
type router struct {
	*shard
	// For each log, holder is the session that holds it, and holds counts that session's requests that do.
	holds, holder [wire.MaxLogs]int

	backlog callList
	// blocked is the logs of the backlog's calls. New writes to them must queue behind those.
	blocked wire.Mask
	// freed says that some call in the backlog may no longer have to wait.
	freed bool
	// anyLog takes the ops that have no log of their own, until its queue is runEnd long.
	anyLog, runEnd int
}

func (r *router) route() {
	if r.freed {
		r.freed, r.blocked = false, 0
		r.backlog.filter(func(k *call, ops []byte) bool { return k.Done != nil && !r.place(k, ops) })
		if len(r.backlog.calls) == 0 {
			r.backlog.reset()
		}
	}
}

// holding reports whether an ordered write is outstanding.
func (r *router) holding() bool { return r.holds != [wire.MaxLogs]int{} || len(r.backlog.calls) > 0 }

// anyLogRun is how many datagrams of writes that any log can take go to one log before the next.
// One entry holds that many.
const anyLogRun = wire.MaxSpans - 1

// place queues a write in a session, or reports that it must wait.
func (r *router) place(k *call, ops []byte) bool {
	if k.mask == 0 {
		// A run of datagrams for one log makes one entry, and one system call at each hop.
		if s := &r.sessions[r.anyLog]; len(s.queue) >= r.runEnd {
			if open, _ := s.openFor(k, ops); open == nil {
				r.startRun()
			}
		}
		r.sessions[r.anyLog].add(k, ops, 0)
		return true
	}
	log, ok := r.choose(k.mask)
	if !ok {
		r.blocked |= k.mask
		return false
	}
	r.sessions[log].add(k, ops, k.mask)
	return true
}

// startRun moves on to the shortest queue. Taking turns would let one slow log
// gather every call, and leave the others idle.
func (r *router) startRun() {
	for log := range r.sessions {
		if len(r.sessions[log].queue) < len(r.sessions[r.anyLog].queue) {
			r.anyLog = log
		}
	}
	r.runEnd = len(r.sessions[r.anyLog].queue) + anyLogRun
}

// choose returns the session for a write to some logs, or false if the write must wait.
func (r *router) choose(mask wire.Mask) (log int, ok bool) {
	if mask&r.blocked != 0 {
		return 0, false
	}
	var holders wire.Mask
	for m := mask; m != 0; m &= m - 1 {
		if r.holds[m.Home()] > 0 {
			holders |= 1 << r.holder[m.Home()]
		}
	}
	home := mask.Home()
	switch {
	case holders == 0 || holders == 1<<home:
		return home, true
	case holders.Several() || holders.Home() > home:
		return 0, false
	}
	// Joining the holder's session makes this write part of a gang. While gangs keep coming, that
	// is cheaper than waiting a round trip. Once they stop, waiting lets the log return to its own session.
	return holders.Home(), mask.Several() || r.sessions[holders.Home()].gangs > 0
}

func (r *router) hold(logs wire.Mask, session int) {
	for m := logs; m != 0; m &= m - 1 {
		invariant.Assert(r.holds[m.Home()] == 0 || r.holder[m.Home()] == session, "one session at a time holds a log")
		r.holds[m.Home()]++
		r.holder[m.Home()] = session
	}
}

func (r *router) letGo(logs wire.Mask) {
	for m := logs; m != 0; m &= m - 1 {
		if r.holds[m.Home()]--; r.holds[m.Home()] == 0 {
			r.freed = r.freed || len(r.backlog.calls) > 0
			r.dispatcher.stale = r.dispatcher.stale || len(r.dispatcher.waiting) > 0
		}
	}
}
