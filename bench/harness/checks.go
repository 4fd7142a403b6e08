package main

import (
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

func elections(l *lab) error {
	for _, durability := range []string{memory, disk} {
		c := l.cluster(cluster{durability: durability})
		err := c.withoutElection(fmt.Sprintf("%s, %s mode", l.found.Title, durability), func() error {
			_, err := l.alternate(pace{1, 2 * l.target.duration},
				c.trial("replicate 16 B", mostInFlight, replicate16), c.trial("put 8+256 B", mostInFlight, "--workload put --size 256"))
			return err
		})
		if err != nil {
			return err
		}
		c.stop()
	}
	return nil
}

func flat(l *lab) error {
	const arena, flashlog, payload, inFlight = 16 << 20, 64 << 20, 8192, 256
	l.note("Payloads of %d bytes are replicated through an arena of %s and a flashlog that is trimmed at %s, with RocksDB's budget at its least. "+
		"Each size is the highest so far on any replica.", payload, report.MiB(arena), report.MiB(flashlog))
	c := l.cluster(cluster{durability: memory, budget: 8 << 20, tuning: []string{
		fmt.Sprintf(`arena = "%dMiB"`, arena>>20), fmt.Sprintf(`flashlog = "%dMiB"`, flashlog>>20),
	}})
	load := c.trial(fmt.Sprintf("replicate %d B", payload), inFlight, fmt.Sprint("--workload replicate --size ", payload))
	l.found.Figures = append(l.found.Figures, load.figure())
	figure := &l.found.Figures[0]

	sizes := []report.Series{{Name: "memory"}, {Name: "flashlog"}}
	var arenas, resident, logged float64
	// early is the first reading at ten arenas or more. The last is at ten times that.
	early := -1
	for start := time.Now(); early < 0 || arenas < 10*sizes[0].Points[early].X; {
		if limit := 2 * patience; time.Since(start) > limit {
			return fmt.Errorf("only %.0f arenas were written in %v", arenas, limit)
		}
		sample, err := load.run(l.point.duration)
		if err != nil {
			return err
		}
		figure.Add(sample)
		s, err := c.status()
		if err != nil {
			return err
		}
		for i, r := range s.Replicas {
			resident, logged = max(resident, c.servers[i].peak()), max(logged, float64(r.FlashlogBytes))
		}
		arenas = float64(figure.Median.Ops) * payload / arena
		if early < 0 && arenas >= 10 {
			early = len(sizes[0].Points)
		}
		for i, bytes := range []float64{resident, logged} {
			sizes[i].Points = append(sizes[i].Points, report.Point{X: arenas, Y: bytes / (1 << 20)})
		}
	}
	for _, s := range sizes {
		l.judgeFlat("a replica's "+s.Name, "arenas of writes", s.Points[early], s.Points[len(s.Points)-1])
	}
	l.plot(report.Plot{
		Name: "flat", Title: "A replica's highest memory and flashlog so far", Setup: "3 replicas, memory mode, kernel UDP", Series: sizes,
		X: report.Axis{Label: "bytes written, in arenas"}, Y: report.Axis{Label: "MiB"},
	})
	return nil
}

// judgeFlat compares two sizes in MiB.
func (l *lab) judgeFlat(what, unit string, early, late report.Point) {
	const growth = 1.25
	l.verdict(report.Verdict{
		Work: fmt.Sprintf("%s after %.0f %s", what, late.X, unit), Ours: report.Number(late.Y) + " MiB",
		Against: fmt.Sprintf("after %.0f, %s MiB", early.X, report.Number(early.Y)), Result: report.Number(late.Y/early.Y) + "x",
		Target: fmt.Sprintf("flat: at most %gx", growth), Status: report.Judge(late.Y <= growth*early.Y),
	})
}

func idle(l *lab) error {
	const limit = 3.0 // percent
	l.note("The busiest of three replicas, with no client, after a short load.")
	for _, c := range []*cluster{l.cluster(cluster{durability: disk}), l.cluster(cluster{durability: memory, dpdk: true})} {
		if _, err := l.alternate(pace{1, l.point.duration}, c.trial("the load before", 16, put8)); err != nil {
			return err
		}
		var before []time.Duration
		for _, p := range c.servers {
			before = append(before, p.cpu())
		}
		start := time.Now()
		if !wait.For(l.ctx, max(2*l.target.duration, time.Second)) {
			return l.ctx.Err()
		}
		var percent float64
		for i, p := range c.servers {
			percent = max(percent, 100*(p.cpu()-before[i]).Seconds()/time.Since(start).Seconds())
		}
		if err := c.servers.alive(); err != nil {
			return err
		}
		l.verdict(report.Verdict{
			Work: fmt.Sprintf("%s, %s mode, %s", l.found.Title, c.durability, c.driver()), Result: fmt.Sprintf("%.2f%% of a core", percent),
			Target: fmt.Sprintf("under %g%%", limit), Status: report.Judge(percent < limit),
		})
		c.stop()
	}
	return nil
}
