package main

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

func TestGoalsAreJudgedInTheRightDirection(t *testing.T) {
	ours, theirs := report.Sample{OpsPerSec: 400, P50: 50}, report.Sample{OpsPerSec: 100, P50: 100}
	for g, want := range map[goal]report.Status{
		{ratio: 4}: report.Met, {ratio: 5}: report.Missed, {true, 0.5}: report.Met, {true, 0.4}: report.Missed,
	} {
		if v := g.judge("", "", ours, theirs); v.Status != want {
			t.Errorf("%+v: got %+v", g, v)
		}
	}
}

func TestTrialsAlternateAndThePeersBestSettingIsKept(t *testing.T) {
	var order []string
	steady := func(name string, rate float64) trial {
		return trial{name: name, run: func(time.Duration) (report.Sample, error) {
			if order = append(order, name); rate == 0 {
				return report.Sample{}, errors.New("broken")
			}
			return report.Sample{OpsPerSec: rate}, nil
		}}
	}
	l := &lab{options: options{target: pace{rounds: 2}}}
	found := l.perform(t.Context(), experiment{run: func(l *lab) error {
		theirs, err := l.best(goal{}, steady("fair", 2), steady("broken", 0), steady("best", 3), steady("poor", 1))
		order = nil
		return errors.Join(err, l.duel(goal{ratio: 2}, "peer", steady("ours", 9), theirs))
	}})
	if !slices.Equal(order, []string{"ours", "best", "ours", "best"}) || found.Verdicts[0].Result != "3x" || len(found.Notes) != 1 {
		t.Errorf("ran %v, and found %+v", order, found)
	}
}

func TestAGeneratorsFailureFailsItsExperiment(t *testing.T) {
	for script, want := range map[string]string{
		"echo no leader >&2; exit 3": "exit status 3",
		"echo garbage":               "garbage",
		`echo '{"errors": 7}'`:       "nothing was acknowledged",
	} {
		found := new(lab).perform(t.Context(), experiment{run: func(l *lab) error {
			_, err := l.observe(nil, 0, generator{line: []string{"sh", "-c", script}})
			return err
		}})
		if !strings.Contains(found.Failure, want) {
			t.Errorf("%s: the failure is %q", script, found.Failure)
		}
	}
}

func TestCostsCoverServersAndClients(t *testing.T) {
	got, err := combine([]bench.Result{
		{OpsPerSec: 10, AllOps: 1e6, CPUSeconds: 1, P99: 7}, {OpsPerSec: 20, AllOps: 1e6, CPUSeconds: 2, P99: 5},
	}, 5*time.Second, 99)
	if want := (report.Sample{OpsPerSec: 30, Ops: 2e6, CPUPerOp: 4, P99: 7, PeakBytes: 99}); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestChoose(t *testing.T) {
	if chosen, err := choose("idle,targets,dpdk"); err != nil || len(chosen) != 10 {
		t.Errorf("chose %d, %v", len(chosen), err)
	}
	if _, err := choose("idle,ilde"); err == nil || !strings.Contains(err.Error(), `"ilde"`) {
		t.Errorf("got %v", err)
	}
}

const dbBenchSample = `DB path: [db]
fillrandom   :      26.265 micros/op 37764 ops/sec 1.033 seconds 39000 operations;    0.6 MB/s
Microseconds per write:
Count: 9750 Average: 26.7651  StdDev: 1007.76
Min: 0  Median: 1.5407  Max: 94094
Percentiles: P50: 1.54 P75: 1.97 P99: 9.31 P99.9: 315.02 P99.99: 56875.62
`

func TestDBBenchIsReadInBatches(t *testing.T) {
	r, err := parseDBBench(dbBenchSample, 4)
	if err != nil || r.OpsPerSec != 9441 || r.AllOps != 9750 || r.P50 != 1.54 || r.P99 != 9.31 || r.P999 != 315.02 {
		t.Errorf("got %+v, %v", r, err)
	}
	if _, err := parseDBBench(dbBenchSample[:120], 1); err == nil {
		t.Error("it accepted output with no percentiles")
	}
}

func FuzzDBBench(f *testing.F) {
	f.Add(dbBenchSample)
	f.Fuzz(func(t *testing.T, text string) {
		if r, err := parseDBBench(text, 1); err == nil && !(r.OpsPerSec >= 0) {
			t.Errorf("got %+v", r)
		}
	})
}
