package stamp

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

type replica struct {
	commits, executed wire.Vector
	time              uint64
}

func (r *replica) Commits() wire.Vector    { return r.commits }
func (r *replica) Executed(log int) uint64 { return r.executed[log] }
func (r *replica) Time() uint64            { return r.time }

func TestANewLeaderStampsOnlyPastAllThatItInherits(t *testing.T) {
	r, wall := &replica{commits: wire.Vector{5, 9}, executed: wire.Vector{5, 8}, time: 100}, time.Unix(0, 50)
	s := Stamper{Clock: new(Clock), Replica: r, Logs: 2}
	if got := s.Next(1, wall, false); got != 0 {
		t.Errorf("it stamps %d before it has executed another log's entry", got)
	}
	r.commits[1], r.executed[1], r.time = 20, 9, 200
	if first, second := s.Next(1, wall, false), s.Next(1, wall, false); first != 201 || second != 202 {
		t.Errorf("it stamps %d and %d", first, second)
	}
	if got := s.Next(2, wall, false); got != 0 {
		t.Errorf("it stamps %d at once in a new epoch", got)
	}
}

// The gang's part in log 0 is followed by three entries before log 1 gets its own.
func TestAGangLeavesRoomForTheEntriesBehindIt(t *testing.T) {
	r, clock := new(replica), new(Clock)
	first, second := Stamper{Clock: clock, Replica: r, Logs: 2}, Stamper{Clock: clock, Replica: r, Log: 1, Logs: 2}
	for index := range uint64(4) {
		first.Next(1, time.Unix(0, 0), index == 0)
		first.Proposed(index + 1)
	}
	gang := second.Next(1, time.Unix(0, 0), true)
	if next := second.Next(1, time.Unix(0, 0), false); next <= gang+3 {
		t.Errorf("the stamp %d is not after the entries that follow a gang at %d", next, gang)
	}
}
