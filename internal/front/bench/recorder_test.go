package bench

import (
	"errors"
	"math"
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

func TestOnlyAcknowledgementsInThePeriodAreMeasured(t *testing.T) {
	r := NewRecorder(&Config{Warmup: 100 * ms, Duration: 500 * ms, Timeline: 200 * ms})
	for _, op := range []struct {
		start, end time.Duration
		err        error
		more       bool
	}{
		{0, 99 * ms, nil, true}, // warming up
		{99 * ms, 100 * ms, nil, true},
		{148 * ms, 150 * ms, nil, true},
		{0, 300 * ms, errors.New("first"), true},
		{590 * ms, 599 * ms, nil, true},
		{0, 600 * ms, nil, false}, // too late
		{0, 700 * ms, errors.New("second"), false},
	} {
		if more := r.Record(op.start, op.end, 2, op.err); more != op.more {
			t.Errorf("at %v the run goes on: %t", op.end, more)
		}
	}
	got := r.Result()
	if got.Ops != 3 || got.OpsPerSec != 6 || got.AllOps != 5 || got.Acknowledged != 10 || got.Errors != 2 || got.FirstError != "first" {
		t.Errorf("wrong counts: %+v", got)
	}
	if math.Abs(got.P50-2000) > 2 || math.Abs(got.Max-9000) > 9 || got.LongestPause != 449_000 {
		t.Errorf("wrong times: %+v", got)
	}
	if !slices.Equal(got.Timeline, []uint64{2, 0, 1}) {
		t.Errorf("the timeline is %v", got.Timeline)
	}
}

func TestARunCutShortIsRatedOverTheTimeThatItRan(t *testing.T) {
	for at, want := range map[time.Duration]float64{50 * ms: 0, 350 * ms: 4} {
		r := NewRecorder(&Config{Warmup: 100 * ms, Duration: time.Hour})
		r.cutShort(at)
		r.Record(0, 200*ms, 1, nil)
		if got := r.Result().OpsPerSec; got != want {
			t.Errorf("cut at %v: %v operations a second, want %v", at, got, want)
		}
	}
}

func TestARunFailsIfEveryWriteOrEveryOperationDoes(t *testing.T) {
	refused := errors.New("refused")
	type op struct {
		writes int
		err    error
	}
	for name, test := range map[string]struct {
		ops  []op
		want error
	}{
		"every write":       {[]op{{1, refused}, {0, nil}}, refused},
		"every read":        {[]op{{0, refused}}, refused},
		"one write of two":  {[]op{{1, refused}, {1, nil}}, nil},
		"one read of two":   {[]op{{0, refused}, {0, nil}}, nil},
		"nothing has ended": {nil, nil},
	} {
		r := NewRecorder(&Config{Duration: time.Hour})
		for _, op := range test.ops {
			r.Record(0, ms, op.writes, op.err)
		}
		if result := r.Result(); !errors.Is(result.Failure(), test.want) {
			t.Errorf("%s: got %v", name, result.Failure())
		}
	}
}
