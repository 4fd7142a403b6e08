package main

import (
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
)

// costlyShapes are those of the costly command. Ten times a size is near a limit, where there is one.
var costlyShapes = []struct {
	name, unit string
	size       int
}{
	{"nested", "ranges", 400},
	{"conditions", "conditions", 100_000},
	{"large-value", "conditions", 10_000},
	{"queue", "steps", 800},
	{"refilled", "steps", 400},
	{"wide-over-narrow", "ranges", 40_960}, // enough to pay for a flush
	{"undone", "ranges", 16_384},
}

// inProportion allows for noise and for a logarithm. A quadratic cost would keep a tenth of the rate.
var inProportion = goal{ratio: 0.5}

// costly sends each shape at one and ten times its size, each time to a new cluster.
func costly(l *lab) error {
	l.note("An operation is one unit of a shape's size. A run lasts until a read shows that the leader's store has it all.")
	c := l.cluster(cluster{durability: memory})
	var newTerms uint64
	sized := func(shape, unit string, size int) trial {
		return c.afresh(trial{
			name: fmt.Sprintf("%s, %d %s", shape, size, unit), durability: memory, driver: kernelUDP,
			run: func(duration time.Duration) (report.Sample, error) {
				before, err := c.terms()
				if err != nil {
					return report.Sample{}, err
				}
				line := []string{l.tool("costly"), "--cluster", c.file(), "--shape", shape, fmt.Sprint("--size=", size)}
				s, err := l.observe(c.servers, duration, generator{line: line})
				if err != nil {
					return s, err
				}
				after, err := c.terms()
				newTerms += after - before
				return s, err
			},
		})
	}
	for _, shape := range costlyShapes {
		medians, err := l.alternate(l.target, sized(shape.name, shape.unit, shape.size), sized(shape.name, shape.unit, 10*shape.size))
		if err != nil {
			return err
		}
		l.verdict(inProportion.judge(shape.name+" at ten times the size", "at one", medians[1], medians[0]))
	}
	l.verdict(report.Verdict{
		Work: "elections during the costliest batches", Result: fmt.Sprint(newTerms, " new terms"), Target: "none", Status: report.Judge(newTerms == 0),
	})
	return nil
}
