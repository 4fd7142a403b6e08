package report

import (
	"encoding/json"
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestNumber(t *testing.T) {
	for v, want := range map[float64]string{0: "0", 0.04567: "0.0457", 999.6: "1,000", -100: "-100", -123456: "-123,000", 2345678: "2,350,000"} {
		if got := Number(v); got != want {
			t.Errorf("%v is written %q, want %q", v, got, want)
		}
	}
}

func TestEachColumnHasItsOwnMedian(t *testing.T) {
	var f Figure
	f.Add(Sample{OpsPerSec: 900, P99: 2, Errors: 1})
	f.Add(Sample{OpsPerSec: 1, P99: 1})
	f.Add(Sample{OpsPerSec: 5, P99: 70, Errors: 2})
	if want := (Sample{OpsPerSec: 5, P99: 2, Errors: 3}); f.Median != want {
		t.Errorf("got %+v", f.Median)
	}
}

func TestScalesHoldTheirValues(t *testing.T) {
	for _, values := range [][]float64{{1}, {0.03, 0.04}, {7, 3e7}, {1000, 1000}, {99, 101}} {
		for _, log := range []bool{false, true} {
			s := newScale(values, log)
			for _, v := range values {
				if at := s.place(v, 0, 1); !(at >= 0 && at <= 1) || len(s.ticks) > 12 {
					t.Errorf("%v lies at %v among %v", v, at, s.ticks)
				}
			}
		}
	}
}

func TestTextStaysTextAndFailuresShow(t *testing.T) {
	const hostile = `<script>"a" & b|c</script>`
	f := Figure{Name: hostile}
	f.Add(Sample{OpsPerSec: 1})
	r := Report{Hardware: hostile, Experiments: []*Experiment{
		{Name: "broken", Title: "the broken one", Failure: hostile, Figures: []Figure{{Name: "never ran"}}},
		{
			Name: "fine", Title: hostile, Notes: []string{hostile}, Figures: []Figure{f}, Verdicts: []Verdict{{Work: hostile, Status: Met}},
			Plots: []Plot{{Name: "plot", Title: hostile, Y: Axis{hostile, true}, Series: []Series{{hostile, []Point{{1, 0}, {2, 3}}}}}},
		},
	}}
	dir := t.TempDir()
	if _, err := r.Write(dir); err != nil {
		t.Fatal(err)
	}
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	page, svg := read("report.html"), read("plot.svg")
	if strings.Contains(page, "<script") || !strings.Contains(page, svg) || !strings.Contains(page, `<td class="failed">`) {
		t.Errorf("the page is:\n%s", page)
	}
	var drawing struct {
		Title string `xml:"title"`
	}
	if err := xml.Unmarshal([]byte(svg), &drawing); err != nil || drawing.Title != hostile || strings.Contains(svg, "Inf") || strings.Contains(svg, "NaN") {
		t.Errorf("%v in:\n%s", err, svg)
	}
	if want := `| the broken one |  |  | \<script>"a" \& b\|c\</script> |  | failed |`; !strings.Contains(read("report.md"), want) {
		t.Errorf("the Markdown is:\n%s", read("report.md"))
	}
	var back Report
	if err := json.Unmarshal([]byte(read("report.json")), &back); err != nil || back.Experiments[0].Failure != hostile {
		t.Errorf("got %+v, %v", back, err)
	}
}
