package sim

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// gang increments a key on each of some logs, as one command.
func (c *client) gang(logs ...int) *call {
	var ops []wire.Op
	for _, log := range logs {
		ops = append(ops, increment(c.world.keyOn(log, "part"), 1))
	}
	return c.write(ops...)
}

// expectParts requires the counts that gang has made, log by log, on each replica that is up.
func (s *scene) expectParts(want ...int64) {
	s.t.Helper()
	reader := s.newClient(0)
	defer reader.close()
	var gets []wire.Op
	for log := range want {
		gets = append(gets, get(s.keyOn(log, "part")))
	}
	reader.read(linearizable, gets...).wait()
	for _, r := range s.current() {
		if !r.up() {
			continue
		}
		only := s.net.cut(from(reader.port.node), func(d *datagram) bool { return d.to.node != r.id })
		for log, result := range reader.read(causalFrom(r), gets...).wait() {
			if got := s.number(result); got != want[log] {
				s.failf("replicas differ from the verdict: replica %d has %d on log %d, want %v", r.id, got, log, want)
			}
		}
		only.lift()
	}
}

// sendOnce lets a client's next request out, and no retry until the rule is lifted.
func (s *scene) sendOnce(c *client) *rule {
	sent := s.net.record(from(c.port.node), ofKind(wire.KindWrite))
	s.await("a request", func() bool { return len(sent.kept) > 0 })
	sent.lift()
	return s.net.cut(from(c.port.node))
}

func TestEachSubsetOfPartsSurvivesALeaderChange(t *testing.T) {
	for survivors := range wire.Mask(8) {
		t.Run(fmt.Sprintf("%03b", survivors), func(t *testing.T) {
			s := newScene(t, shape{logs: 3, lanes: 3})
			s.net.cut(from(s.a.id), func(d *datagram) bool { return d.to.node >= firstClient || !survivors.Has(d.log()) })
			k := s.gang(0, 1, 2)
			s.sendOnce(s.client)
			s.run(4 * ms)
			s.a.kill()
			if survivors == 0b111 {
				s.expectParts(1, 1, 1)
			} else {
				s.expectParts(0, 0, 0)
			}
			s.heal()
			k.wait()
			s.expectParts(1, 1, 1)
			s.finish()
		})
	}
}

// The paper's rule would have c abort a gang that a and b have applied.
func TestAFollowerLearnsOfALaterTermBeforeItAppliesAGang(t *testing.T) {
	s := newScene(t, shape{})
	before := s.terms(s.c)
	delayed := s.net.cut(to(s.c.id), onLog(1), withEntry)
	s.gang(0, 1).wait()
	s.leadFrom(s.b)
	s.run(s.timeout)
	if s.terms(s.c)[1] == before[1] {
		t.Fatal("c has not heard of the later term")
	}
	delayed.lift()
	s.expectParts(1, 1)
	s.finish()
}

// Each pair of three gangs shares a log, and the leader dies with one log's parts unsent.
func TestOverlappingGangs(t *testing.T) {
	for lost, want := range [][]int64{{0, 1, 1}, {1, 0, 1}, {1, 1, 0}, {2, 2, 2}} {
		t.Run("log "+strconv.Itoa(lost)+" is lost", func(t *testing.T) {
			s := newScene(t, shape{logs: 3, lanes: 3})
			clients := []*client{s.newClient(0), s.newClient(0), s.newClient(0)}
			for i, c := range clients {
				c.write(put(s.keyOn(min(i, (i+1)%3), "hello"), "")).wait()
			}
			s.net.cut(from(s.a.id), func(d *datagram) bool { return d.to.node >= firstClient || d.log() == lost })
			var calls []*call
			for i, c := range clients {
				calls = append(calls, c.gang(i, (i+1)%3))
				s.sendOnce(c)
				s.run(ms)
			}
			s.a.kill()
			s.expectParts(want...)
			s.heal()
			for _, k := range calls {
				k.wait()
			}
			s.expectParts(2, 2, 2)
			s.finish()
		})
	}
}

// raft-engine 315: purging part of an atomic group lost the rest.
func TestARestartWithOneParticipantTrimmed(t *testing.T) {
	t.Run("after the gang", func(t *testing.T) {
		s := newScene(t, small(shape{}))
		s.gang(0, 1).wait()
		s.churn(0)
		s.gang(0, 1).wait()
		for _, r := range s.current() {
			if r.logStatus(0).First < 10 {
				t.Fatal("log 0 was not trimmed")
			}
			r.powerCut()
		}
		s.heal()
		s.expectParts(2, 2)
		s.finish()
	})
	t.Run("while the gang waits for its other part", func(t *testing.T) {
		s := newScene(t, small(shape{}))
		s.churn(0)
		s.net.cut(to(s.c.id), onLog(1), withEntry)
		s.gang(0, 1).wait()
		s.run(s.timeout)
		s.flush(s.c)
		s.c.powerCut()
		s.heal()
		if s.expectParts(1, 1); s.c.installs != 0 {
			t.Fatal("c had trimmed a part that it needed")
		}
		s.finish()
	})
}

func TestAFullRingOnOneParticipant(t *testing.T) {
	// The larger backlog also uses up the log's share of the arena, so that the gang is told "busy".
	for _, backlog := range []int{8, 400} {
		t.Run(strconv.Itoa(backlog), func(t *testing.T) {
			s := newScene(t, shape{logs: 3, lanes: 3, mode: pmem, slots: 8})
			before := s.terms(s.a)
			s.everyone(func(r *replica) { r.hang(drainJobs) })
			filler := s.newClient(0)
			var last *call
			for range backlog {
				last = filler.write(put(s.keyOn(1, "filler"), strings.Repeat("f", 1000)))
				s.run(ms / 4)
			}
			k := s.gang(0, 1)
			s.never(s.timeout/2, "a gang commits with a part that is not durable", func() bool { return k.done })
			bystander := s.newClient(0).write(put(s.keyOn(2, "bystander"), "moves"))
			if !s.within(s.timeout/4, func() bool { return bystander.done }) {
				s.failf("a log that takes no part waits for the gang")
			}
			s.heal()
			k.wait()
			last.wait()
			if s.expectParts(1, 1); s.terms(s.a) != before {
				t.Fatal("it took an election to go on")
			}
			s.finish()
		})
	}
}

func TestACausalReaderOfTheNewYNeverSeesTheOldX(t *testing.T) {
	s := newScene(t, shape{})
	x, y := s.keyOn(0, "x"), s.keyOn(1, "y")
	s.write(put(x, "old"), put(y, "old")).wait()
	s.settle()
	delayed := s.net.cut(to(s.c.id), onLog(0), amongReplicas)
	s.write(put(x, "new")).wait()
	s.write(put(y, "new")).wait()
	s.run(20 * ms) // until c has written its open batch

	onlyC := func() *client {
		c := s.newClient(0)
		s.net.cut(from(c.port.node), func(d *datagram) bool { return d.to.node != s.c.id })
		return c
	}
	if got := string(onlyC().read(causalFrom(s.c), get(x)).wait()[0].Data); got != "old" {
		t.Fatalf("c should be behind on x, but has %q", got)
	}
	reader := onlyC()
	if got := string(reader.read(causalFrom(s.c), get(y)).wait()[0].Data); got != "new" {
		t.Fatalf("c should be up to date on y, but has %q", got)
	}
	then, both := reader.read(causalFrom(s.c), get(x)), onlyC().read(causalFrom(s.c), get(x), get(y))
	s.never(3*s.timeout, "c answers from the past", func() bool { return then.done || both.done })
	delayed.lift()
	for _, k := range []*call{then, both} {
		if got := string(k.wait()[0].Data); got != "new" {
			t.Fatalf("x is %q", got)
		}
	}
	s.finish()
}
