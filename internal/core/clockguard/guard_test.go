package clockguard

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	timeout = 500 * time.Millisecond
	year    = 365 * 24 * time.Hour
)

// replica is member 1 of some voters. now is the true time, and its wall clock is off by so much.
type replica struct {
	*Guard
	now     time.Time
	off     time.Duration
	members wire.Members
	logged  time.Time
}

func newReplica(voters int, off time.Duration) *replica {
	r := &replica{now: time.Unix(1_800_000_000, 0), off: off}
	for id := range uint16(voters) {
		r.members.List = append(r.members.List, wire.Member{ID: id + 1})
	}
	r.logged = r.now.Add(-24 * time.Hour)
	r.Guard = New(Config{Self: 1, Timeout: timeout, Window: 2 * timeout, Nonce: 1 << 63, Wall: func(now time.Time) time.Time { return now.Add(r.off) }}, r.now)
	return r
}

// hear has members 2 and up answer a question after a delay, with clocks that are off by so much.
func (r *replica) hear(delay time.Duration, offs ...time.Duration) {
	r.now = r.now.Add(time.Millisecond)
	id, _ := r.Question(r.now, true)
	read := r.now
	r.now = r.now.Add(delay)
	for i, off := range offs {
		r.Answered(uint16(i+2), wire.ClockReading{ID: id, Time: read.Add(off).UnixNano()}, r.now)
	}
	r.Review(r.now, r.members, r.logged)
}

func (r *replica) want(t *testing.T, ahead time.Duration) {
	t.Helper()
	if got := r.Time(r.now).Sub(r.now); !r.Known() || got != ahead {
		t.Errorf("the time is %v ahead (known: %v), want %v", got, r.Known(), ahead)
	}
}

func TestTheAgreedTime(t *testing.T) {
	for name, c := range map[string]struct {
		voters    int
		own, want time.Duration
		others    []time.Duration
	}{
		"a lone replica trusts its clock":       {1, year, year, nil},
		"a clock near the median is used as is": {3, tolerance, tolerance, []time.Duration{0, 0}},
		"its own is ahead":                      {3, year, time.Second, []time.Duration{0, time.Second}},
		"its own is behind":                     {3, -year, 0, []time.Duration{0, time.Second}},
		"the only other is ahead":               {3, 0, 0, []time.Duration{year}},
		"the only other is behind":              {3, 0, 0, []time.Duration{-year}},
		"ahead of the only other":               {3, year, 0, []time.Duration{0}},
		"behind the only other":                 {2, -year, 0, []time.Duration{0}},
		"two of five are ahead":                 {5, year, 0, []time.Duration{year, 0, 0, 0}},
		"a majority is believed":                {3, 0, year, []time.Duration{year, year}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newReplica(c.voters, c.own)
			r.hear(0, c.others...)
			if r.want(t, c.want); r.Ahead() != c.own-c.want {
				t.Errorf("it reports %v", r.Ahead())
			}
		})
	}
}

func TestNoTimeIsKnownFromTooLittle(t *testing.T) {
	for name, hear := range map[string]func(*replica){
		"a minority":   func(r *replica) { r.hear(0, 0) },
		"late answers": func(r *replica) { r.hear(timeout+1, 0, 0, 0, 0) },
		"answers to another process": func(r *replica) {
			for id := range uint16(4) {
				r.Answered(id+2, wire.ClockReading{ID: 7, Time: r.now.UnixNano()}, r.now)
			}
			r.hear(0)
		},
		"a tie, before the log is replayed": func(r *replica) {
			r.logged = time.Time{}
			r.hear(0, 0, -year, -year)
		},
	} {
		r := newReplica(5, 0)
		if hear(r); r.Known() {
			t.Errorf("%s made the time known", name)
		}
	}
}

func TestAClockThatIsSetChangesNothing(t *testing.T) {
	r := newReplica(3, 0)
	r.hear(0, 0, 0)
	r.off = year
	r.want(t, 0) // before any review
	r.now = r.now.Add(2 * countsFor * timeout)
	r.hear(0) // and with nobody to ask
	if r.want(t, 0); r.Leapt() {
		t.Error("the time is said to have leapt")
	}
}

func TestALeapIsReportedForAWindow(t *testing.T) {
	r := newReplica(3, 0)
	r.hear(0, 0, 0)
	leaptAt := r.now
	for r.hear(0, time.Second, time.Second); r.Leapt() && r.now.Sub(leaptAt) < time.Minute; {
		r.hear(0, time.Second, time.Second)
	}
	if took := r.now.Sub(leaptAt); took < r.cfg.Window || took > 3*r.cfg.Window {
		t.Errorf("it was reported for %v", took)
	}
}

func TestAClockAtTheMarginMakesNoLeapsForEver(t *testing.T) {
	r := newReplica(3, -tolerance-time.Millisecond)
	for i := range 200 {
		r.now = r.now.Add(timeout)
		if r.hear(time.Duration(i%2)*4*time.Millisecond, 0, 0); i > 10 && r.Leapt() {
			t.Fatalf("it still leaps at reading %d", i)
		}
	}
}
