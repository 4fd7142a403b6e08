package report

import (
	"fmt"
	"html"
	"math"
	"strings"
)

// Plot is a line chart.
type Plot struct {
	// Name is that of its file, without the extension.
	Name  string `json:"name"`
	Title string `json:"title"`
	// Setup names the durability mode and the driver.
	Setup  string   `json:"setup"`
	X      Axis     `json:"x"`
	Y      Axis     `json:"y"`
	Series []Series `json:"series"`
}

// Axis is linear and includes zero, unless it is logarithmic.
type Axis struct {
	Label string `json:"label"`
	Log   bool   `json:"log,omitempty"`
}

// Series is one line.
type Series struct {
	Name   string  `json:"name"`
	Points []Point `json:"points"`
}

// Point is a point of a line.
type Point struct {
	X float64 `json:"x"`
	Y float64 `json:"y"`
}

const (
	plotWidth                = 640
	left, right, top, bottom = 64, plotWidth - 24, 70, 340
	legendTop, legendRow     = bottom + 62, 18
	// Lines with more points than this get no markers.
	mostMarkers = 16
)

// Okabe and Ito's colours, which the colour-blind can tell apart.
var colours = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"}

// scale places values between its first and last ticks.
type scale struct {
	log   bool
	ticks []float64
}

// roundStep returns the nth of ..., 0.5, 1, 2, 5, 10, ..., where the 0th is 1.
func roundStep(n int) float64 {
	decade := int(math.Floor(float64(n) / 3))
	return []float64{1, 2, 5}[n-3*decade] * math.Pow10(decade)
}

func newScale(values []float64, log bool) scale {
	low, high := math.Inf(1), math.Inf(-1)
	for _, v := range values {
		low, high = min(low, v), max(high, v)
	}
	if len(values) == 0 {
		low, high = 1, 1
	}
	s := scale{log: log}
	if log {
		n, stride := 3*int(math.Floor(math.Log10(low))), 1
		if high/low > 500 {
			stride = 3
		}
		for roundStep(n+stride) <= low {
			n += stride
		}
		for ; len(s.ticks) < 2 || s.ticks[len(s.ticks)-1] < high; n += stride {
			s.ticks = append(s.ticks, roundStep(n))
		}
		return s
	}
	low, high = min(low, 0), max(high, 0)
	n := -6
	for roundStep(n)*8 < high-low {
		n++
	}
	for i := math.Floor(low / roundStep(n)); len(s.ticks) < 2 || s.ticks[len(s.ticks)-1] < high; i++ {
		s.ticks = append(s.ticks, i*roundStep(n))
	}
	return s
}

func (s scale) place(v, from, to float64) float64 {
	low, high := s.ticks[0], s.ticks[len(s.ticks)-1]
	if s.log {
		v, low, high = math.Log(v), math.Log(low), math.Log(high)
	}
	return from + (to-from)*(v-low)/(high-low)
}

func tickLabel(v float64) string {
	switch {
	case v >= 1e6:
		return Number(v/1e6) + "M"
	case v >= 1e3:
		return Number(v/1e3) + "k"
	}
	return Number(v)
}

// drawable leaves out the points that a logarithmic axis has no place for.
func (p Plot) drawable(s Series) (points []Point) {
	for _, at := range s.Points {
		if (at.X > 0 || !p.X.Log) && (at.Y > 0 || !p.Y.Log) {
			points = append(points, at)
		}
	}
	return points
}

// SVG draws the plot as a document that stands alone.
func (p Plot) SVG(hardware string) string {
	var xs, ys []float64
	for _, s := range p.Series {
		for _, at := range p.drawable(s) {
			xs, ys = append(xs, at.X), append(ys, at.Y)
		}
	}
	x, y := newScale(xs, p.X.Log), newScale(ys, p.Y.Log)

	var b strings.Builder
	text := func(x, y float64, attributes, words string) {
		fmt.Fprintf(&b, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(words))
	}
	const grid, middle, small = `<path d="M%.1f %.1f%s" stroke="#e2e2e2"/>`, `text-anchor="middle"`, `fill="#555" font-size="11"`
	height := legendTop + legendRow*((len(p.Series)+1)/2)
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="sans-serif" font-size="12">`, plotWidth, height)
	fmt.Fprintf(&b, `<title>%s</title><rect width="100%%" height="100%%" fill="#fff"/>`+"\n", html.EscapeString(p.Title))
	text(12, 22, `font-size="15" font-weight="bold"`, p.Title)
	text(12, 39, small, p.Setup)
	text(12, 54, small, hardware)
	for _, tick := range x.ticks {
		fmt.Fprintf(&b, grid, x.place(tick, left, right), float64(top), fmt.Sprint("V", bottom))
		text(x.place(tick, left, right), bottom+17, middle, tickLabel(tick))
	}
	for _, tick := range y.ticks {
		fmt.Fprintf(&b, grid, float64(left), y.place(tick, bottom, top), fmt.Sprint("H", right))
		text(left-7, y.place(tick, bottom, top)+4, `text-anchor="end"`, tickLabel(tick))
	}
	text((left+right)/2, bottom+37, middle, p.X.Label)
	text(-(top+bottom)/2, 20, middle+` transform="rotate(-90)"`, p.Y.Label)

	for i, s := range p.Series {
		colour, points := colours[i%len(colours)], p.drawable(s)
		var line strings.Builder
		for _, at := range points {
			px, py := x.place(at.X, left, right), y.place(at.Y, bottom, top)
			fmt.Fprintf(&line, "%.1f,%.1f ", px, py)
			if len(points) <= mostMarkers {
				fmt.Fprintf(&b, `<circle cx="%.1f" cy="%.1f" r="3.5" fill="%s"><title>%s, %s</title></circle>`, px, py, colour, Number(at.X), Number(at.Y))
			}
		}
		fmt.Fprintf(&b, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", line.String(), colour)
		keyX, keyY := left+i%2*(right-left)/2, legendTop+i/2*legendRow
		fmt.Fprintf(&b, `<path d="M%d %dh18" stroke="%s" stroke-width="3"/>`, keyX, keyY-4, colour)
		text(float64(keyX+24), float64(keyY), "", s.Name)
	}
	return b.String() + "</svg>\n"
}
