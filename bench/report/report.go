// Package report holds what the benchmarks measured, and writes it as HTML, JSON, Markdown and SVG.
package report

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Report is one run of the harness.
type Report struct {
	Started  time.Time `json:"started"`
	Seconds  float64   `json:"seconds"`
	Command  string    `json:"command"`
	Hardware string    `json:"hardware"`
	Software string    `json:"software"`
	// Method is what holds for every experiment.
	Method      []string      `json:"method"`
	Experiments []*Experiment `json:"experiments"`
}

// Experiment is what one experiment found. One that failed keeps what it had by then.
type Experiment struct {
	Name     string    `json:"name"`
	Title    string    `json:"title"`
	Seconds  float64   `json:"seconds"`
	Failure  string    `json:"failure,omitempty"`
	Verdicts []Verdict `json:"verdicts,omitempty"`
	Notes    []string  `json:"notes,omitempty"`
	Figures  []Figure  `json:"figures,omitempty"`
	// Readings is what was measured beside rates and latencies.
	Readings []Reading `json:"readings,omitempty"`
	// Tried is the peer's settings from which the best was chosen.
	Tried []Figure `json:"tried,omitempty"`
	Plots []Plot   `json:"plots,omitempty"`
}

// Verdict is a row of the table of targets.
type Verdict struct {
	Work    string `json:"work"`
	Ours    string `json:"ours"`
	Against string `json:"against"`
	Result  string `json:"result"`
	Target  string `json:"target"`
	Status  Status `json:"status"`
}

// Status is how a target fared.
type Status string

// The statuses.
const (
	Met    Status = "met"
	Missed Status = "missed"
	Failed Status = "failed"
	// Measured is a row that has no target, or whose peer was left out.
	Measured Status = "measured"
)

// Judge returns Met or Missed.
func Judge(met bool) Status {
	if met {
		return Met
	}
	return Missed
}

// Figure is one load on one system, run several times.
type Figure struct {
	Name       string   `json:"name"`
	Durability string   `json:"durability"`
	Driver     string   `json:"driver"`
	Median     Sample   `json:"median"`
	Runs       []Sample `json:"runs"`
}

// Reading is one quantity, with its value in each run.
type Reading struct {
	Name string    `json:"name"`
	Runs []float64 `json:"runs"`
}

// Read adds a run's value to a reading, and returns the reading's median so far.
func (e *Experiment) Read(name string, value float64) float64 {
	i := slices.IndexFunc(e.Readings, func(r Reading) bool { return r.Name == name })
	if i < 0 {
		i, e.Readings = len(e.Readings), append(e.Readings, Reading{Name: name})
	}
	e.Readings[i].Runs = append(e.Readings[i].Runs, value)
	return Median(e.Readings[i].Runs)
}

// Sample is one run. CPU and memory are summed over all its processes.
type Sample struct {
	OpsPerSec float64 `json:"ops_per_sec"`
	P50       float64 `json:"p50_us"`
	P99       float64 `json:"p99_us"`
	P999      float64 `json:"p999_us"`
	CPUPerOp  float64 `json:"cpu_us_per_op"`
	PeakBytes float64 `json:"peak_bytes"`
	// ServerPeak is the peak of the one server whose peak was highest.
	ServerPeak float64 `json:"server_peak_bytes"`
	Ops        uint64  `json:"all_ops"`
	Errors     uint64  `json:"errors"`
}

// Add adds a run. Each column's median is taken by itself; counts are summed.
func (f *Figure) Add(s Sample) {
	f.Runs = append(f.Runs, s)
	median := func(of func(Sample) float64) float64 {
		values := make([]float64, len(f.Runs))
		for i, run := range f.Runs {
			values[i] = of(run)
		}
		return Median(values)
	}
	f.Median = Sample{
		OpsPerSec:  median(func(s Sample) float64 { return s.OpsPerSec }),
		P50:        median(func(s Sample) float64 { return s.P50 }),
		P99:        median(func(s Sample) float64 { return s.P99 }),
		P999:       median(func(s Sample) float64 { return s.P999 }),
		CPUPerOp:   median(func(s Sample) float64 { return s.CPUPerOp }),
		PeakBytes:  median(func(s Sample) float64 { return s.PeakBytes }),
		ServerPeak: median(func(s Sample) float64 { return s.ServerPeak }),
		Ops:        f.Median.Ops + s.Ops,
		Errors:     f.Median.Errors + s.Errors,
	}
}

// Median returns the median of at least one value.
func Median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

// Number writes three significant digits, with commas between thousands.
func Number(v float64) string {
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", v), 64) // it was just formatted
	text := strconv.FormatFloat(rounded, 'f', -1, 64)
	if math.Abs(rounded) >= 1000 {
		for at := len(text) - 3; at > 0 && text[at-1] != '-'; at -= 3 {
			text = text[:at] + "," + text[at:]
		}
	}
	return text
}

// MiB writes a size.
func MiB(bytes float64) string { return Number(bytes/(1<<20)) + " MiB" }

// table is text in rows, which HTML and Markdown both show.
type table struct {
	Head []string
	// Labels is how many leading columns are not numbers.
	Labels int
	Rows   [][]string
}

func (r *Report) targets() table {
	t := table{Head: []string{"work", "Eyewall", "against", "result", "target", "status"}, Labels: 6}
	for _, e := range r.Experiments {
		for _, v := range e.Verdicts {
			t.Rows = append(t.Rows, []string{v.Work, v.Ours, v.Against, v.Result, v.Target, string(v.Status)})
		}
		if e.Failure != "" {
			cause, _, _ := strings.Cut(e.Failure, "\n")
			t.Rows = append(t.Rows, []string{e.Title, "", "", cause, "", string(Failed)})
		}
	}
	return t
}

func figures(list []Figure) table {
	t := table{Labels: 3, Head: []string{
		"system and load", "durability", "driver", "ops/s", "spread", "p50 µs", "p99 µs", "p99.9 µs", "CPU µs/op", "peak MiB", "errors",
	}}
	for _, f := range list {
		if len(f.Runs) == 0 {
			continue
		}
		m, low, high := f.Median, math.Inf(1), 0.0
		for _, run := range f.Runs {
			low, high = min(low, run.OpsPerSec), max(high, run.OpsPerSec)
		}
		spread := "one run"
		if len(f.Runs) > 1 {
			spread = fmt.Sprintf("%.0f%% in %d", 100*(high-low)/m.OpsPerSec, len(f.Runs))
		}
		t.Rows = append(t.Rows, []string{
			f.Name, f.Durability, f.Driver, Number(m.OpsPerSec), spread, Number(m.P50), Number(m.P99), Number(m.P999),
			Number(m.CPUPerOp), Number(m.PeakBytes / (1 << 20)), strconv.FormatUint(m.Errors, 10),
		})
	}
	return t
}
