package locator

import (
	"fmt"
	"slices"
	"strings"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
)

// Problem says what is wrong with the addresses, and what to do. A host whose replicas have leaders
// is fit to serve whatever that is, so there it is only logged.
func (l *Locator) Problem() string {
	if l.cfg.Led() {
		return ""
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.problem
}

func (l *Locator) report(problem string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if problem != l.problem && problem != "" {
		l.cfg.Logger.Warn(problem)
	}
	l.problem = problem
}

func (l *Locator) mustRebind() bool {
	planned := l.plan(l.Self())
	// A host that has lost its address listens on all, so that an operator can reach it to move it.
	gone := !l.cfg.Listen.IsValid() && (lost(l.at.Data) || lost(l.at.Control))
	return !l.cfg.DPDK && (gone || stale(l.at.Data, planned.Data) || stale(l.at.Control, planned.Control))
}

func (l *Locator) diagnose(saving error) string {
	var problems []string
	add := func(format string, args ...any) { problems = append(problems, fmt.Sprintf(format, args...)) }
	self, entries := l.Self(), l.entries()
	planned, own := l.plan(self), self.Data.Resolve(l.names).Addr()
	elsewhere := !l.cfg.DPDK && !l.cfg.Listen.IsValid() && own.IsValid() && !config.IsLocal(own)
	switch {
	case elsewhere && l.at.Data.Addr().IsUnspecified():
		add("this host does not have its address, %v, so it listens on all: run `eyewall member move %d HOST:PORT`, or pass --listen if a translator maps that address here", self.Data, self.ID)
	case elsewhere:
		add("its address is now %v, which this host does not have: stop it, and move its folder there", self.Data)
	case stale(l.at.Data, planned.Data) || stale(l.at.Control, planned.Control):
		add("its address is now %v, and it must start again to listen there", self)
	}
	if peer, theirs, ok := l.announcer.Dispute(); ok {
		add("it is at %v, but replica %d has it at %v: run `eyewall member move %d` with the right one", self, peer, theirs, self.ID)
	}
	for _, e := range entries {
		if err := l.Book().Unresolved(e.ID); err != nil {
			add("replica %d: %v", e.ID, err)
		}
	}
	if l.isAlias(self.Data) {
		entries = slices.DeleteFunc(entries, func(e address.Entry) bool { return e.ID == self.ID })
	}
	for _, err := range []error{l.folder.checkReach(entries), saving} {
		if err != nil {
			add("%v", err)
		}
	}
	return strings.Join(problems, "; ")
}
