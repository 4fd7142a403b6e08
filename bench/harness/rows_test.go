package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
)

func TestARowCanBeChosenAlone(t *testing.T) {
	for name, parts := range rows {
		for _, row := range parts {
			chosen, err := choose(row)
			if err != nil || len(chosen) != 1 || chosen[0].name != name {
				t.Fatalf("%s chose %d experiments, %v", row, len(chosen), err)
			}
			for list, want := range map[string][]string{row + ",idle": {row}, row + "," + name: parts, chosen[0].set: parts, "": parts} {
				l := &lab{asked: chosen[0].asked(list)}
				if got := slices.DeleteFunc(slices.Clone(parts), func(p string) bool { return !l.wants(p) }); !slices.Equal(got, want) {
					t.Errorf("--only %q wants %v of %s", list, got, name)
				}
			}
		}
	}
}

// logged is a trial with a steady rate that adds its name to order.
func logged(order *[]string, name string, rate float64) trial {
	return trial{name: name, run: func(time.Duration) (report.Sample, error) {
		*order = append(*order, name)
		return report.Sample{OpsPerSec: rate}, nil
	}}
}

func TestEachSideReadsRightAfterItsAppends(t *testing.T) {
	for _, test := range []struct {
		noPeers bool
		round   string
		want    report.Verdict
	}{
		{false, "append read publish consume ", report.Verdict{Work: "w", Ours: "6/s", Against: "peer, 4/s", Result: "1.5x", Target: "at least 2x", Status: report.Missed}},
		{true, "append read ", report.Verdict{Work: "w", Ours: "6/s", Status: report.Measured}},
	} {
		var order []string
		l := &lab{options: options{noPeers: test.noPeers}}
		found := l.perform(t.Context(), experiment{run: func(l *lab) error {
			_, err := l.play(pace{rounds: 2},
				match{ours: logged(&order, "append", 9), theirs: logged(&order, "publish", 1)},
				match{goal{ratio: 2}, "w", "peer", logged(&order, "read", 6), logged(&order, "consume", 4)})
			return err
		}})
		if !slices.Equal(order, strings.Fields(test.round+test.round)) || !slices.Equal(found.Verdicts, []report.Verdict{test.want}) {
			t.Errorf("ran %v, and found %+v", order, found.Verdicts)
		}
	}
}

func TestANamedSettingSkipsTheSearch(t *testing.T) {
	var order []string
	settings := []trial{logged(&order, "batch=0", 2), logged(&order, "batch=64", 1)}
	l := &lab{options: options{peerSetting: "=64"}}
	if got, err := l.best(goal{}, settings...); err != nil || got.name != "batch=64" || order != nil {
		t.Errorf("chose %q after running %v: %v", got.name, order, err)
	}
	l.peerSetting = "=7"
	if _, err := l.best(goal{}, settings...); err == nil || !strings.Contains(err.Error(), `"=7"`) {
		t.Errorf("got %v", err)
	}
}

func TestPairedRunsAreJudgedByTheirOwnRatios(t *testing.T) {
	var e report.Experiment
	var median float64
	for _, ratio := range []float64{20, 3, 9} {
		e.Read("another", 1)
		median = e.Read("tail", ratio)
	}
	if v := atMost(8).judgePaired("", "", "", 10, 5, median); v.Result != "9x" || v.Status != report.Missed || v.Ours != "10" {
		t.Errorf("got %+v", v)
	}
}

func TestRedisBenchmarksLastTestIsRead(t *testing.T) {
	const head = `"test","rps","avg_latency_ms","p50_latency_ms","p99_latency_ms"` + "\n"
	r, err := parseRedisBenchmark(head + `"SET","10.5","1","2","3"` + "\n" + `"GET","20.5","1","0.25","4"` + "\n")
	if err != nil || r.OpsPerSec != 20.5 || r.P50 != 250 || r.P99 != 4000 {
		t.Errorf("got %+v, %v", r, err)
	}
	for _, text := range []string{"", head, head + `"GET","1"`, head + `"GET","fast","1","1","1"`, "test\nGET\n"} {
		if _, err := parseRedisBenchmark(text); err == nil {
			t.Errorf("it accepted %q", text)
		}
	}
}

func TestTheFlashlogIsNoPartOfTheStore(t *testing.T) {
	dir := t.TempDir()
	for _, folder := range []string{"flashlog", "rocksdb"} {
		if err := errors.Join(os.Mkdir(filepath.Join(dir, folder), 0o700), os.WriteFile(filepath.Join(dir, folder, "1"), nil, 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	var seen []string
	err := eachStored(dir, func(f *os.File) error {
		seen = append(seen, f.Name())
		return nil
	})
	if err != nil || !slices.Equal(seen, []string{filepath.Join(dir, "rocksdb", "1")}) {
		t.Errorf("saw %v, %v", seen, err)
	}
}
