package main

import (
	"fmt"

	"github.com/eyewall-io/eyewall/bench/report"
)

// depths are the numbers in flight along a latency-throughput curve.
var depths = []int{1, 16, 256, mostInFlight}

const usualSetup = "3 replicas, memory mode, kernel UDP"

// line is a curve's trials, one for each point.
type line struct {
	name   string
	trials []trial
	// before, if set, prepares the system. It is not measured.
	before *trial
}

func (c *cluster) line(name, flags string) line {
	l := line{name: name}
	for _, inFlight := range depths {
		l.trials = append(l.trials, c.trial(name, inFlight, flags))
	}
	return l
}

// trace measures a line with no other cluster running.
func (l *lab) trace(ln line) ([]report.Sample, error) {
	defer l.stopClusters()
	if ln.before != nil {
		if _, err := ln.before.run(l.point.duration); err != nil {
			return nil, fmt.Errorf("preparing %s: %w", ln.name, err)
		}
	}
	return l.alternate(l.point, ln.trials...)
}

// curves plots median latency against throughput.
func (l *lab) curves(name, title, setup string, lines ...line) error {
	p := report.Plot{
		Name: name, Title: title, Setup: setup,
		X: report.Axis{Label: "operations per second", Log: true}, Y: report.Axis{Label: "median latency, µs", Log: true},
	}
	for _, ln := range lines {
		medians, err := l.trace(ln)
		if err != nil {
			return err
		}
		series := report.Series{Name: ln.name}
		for _, m := range medians {
			series.Points = append(series.Points, report.Point{X: m.OpsPerSec, Y: m.P50})
		}
		p.Series = append(p.Series, series)
	}
	l.plot(p)
	return nil
}

// latencies pairs median latencies with what was varied.
func latencies(name string, xs []int, medians []report.Sample) report.Series {
	series := report.Series{Name: name}
	for i, m := range medians {
		series.Points = append(series.Points, report.Point{X: float64(xs[i]), Y: m.P50})
	}
	return series
}

func optimizations(l *lab) error {
	l.note("Batching here is the client's packing of requests into datagrams. A replica always makes one entry of the datagrams that it finds waiting.")
	dpdk := l.cluster(cluster{durability: memory, dpdk: true, logs: 1})
	return l.curves("optimizations", "Each optimization in turn: replicate 16 B", "3 replicas, memory mode; DPDK is on net_memif",
		l.cluster(cluster{durability: memory, logs: 1}).line("UDP, one log, unpacked", replicate16+" --unpacked"),
		dpdk.line("+ DPDK", replicate16+" --unpacked"),
		dpdk.line("+ batching", replicate16),
		l.cluster(cluster{durability: memory, dpdk: true, logs: 8}).line("+ 8 logs", replicate16))
}

func replicaCounts(l *lab) error {
	var lines []line
	for _, n := range []int{1, 3, 5} {
		lines = append(lines, l.cluster(cluster{durability: memory, replicas: n}).line(fmt.Sprint("replicas=", n), replicate16))
	}
	return l.curves("replicas", "The number of replicas: replicate 16 B", "memory mode, kernel UDP", lines...)
}

func payloadSizes(l *lab) error {
	c := l.cluster(cluster{durability: memory})
	var lines []line
	for _, size := range []int{16, 128, 512, 4096} {
		lines = append(lines, c.line(fmt.Sprint(size, " B"), fmt.Sprint("--workload replicate --size ", size)))
	}
	return l.curves("payload", "Payload size: replicate", usualSetup, lines...)
}

func gangWidths(l *lab) error {
	l.note("The cluster has 8 logs. A batch has one key on each log that it spans, and one batch is in flight.")
	c, widths := l.cluster(cluster{durability: memory, logs: 8}), []int{1, 2, 4, 8}
	var trials []trial
	for _, width := range widths {
		trials = append(trials, c.trial(fmt.Sprint("width=", width), 1, fmt.Sprintf("--workload batch --batch %d --width %[1]d", width)))
	}
	medians, err := l.alternate(pace{l.target.rounds, l.point.duration}, trials...)
	if err != nil {
		return err
	}
	l.verdict(goal{latency: true, ratio: 2}.judge(l.found.Title, "a one-log write", medians[len(medians)-1], medians[0]))
	l.plot(report.Plot{
		Name: "gang", Title: "Gang width", Setup: usualSetup + ", 8 logs", Series: []report.Series{latencies("one batch in flight", widths, medians)},
		X: report.Axis{Label: "logs in the gang"}, Y: report.Axis{Label: "median latency, µs"},
	})
	return nil
}

const rocksSetup = "Eyewall on kernel UDP, with a client process; RocksDB in db_bench's process"

func writeAheadLogs(l *lab) error {
	l.note(dbBenchNote)
	for _, size := range []int{8, 256} {
		label, flags := fmt.Sprintf("8+%d B: ", size), fmt.Sprint("--workload put --size ", size)
		none, own := line{name: label + "RocksDB, no WAL"}, line{name: label + "RocksDB, synced WAL"}
		none.trials = []trial{l.dbBench(none.name, fill{size: size})}
		for _, threads := range []int{1, 64} {
			own.trials = append(own.trials, l.dbBench(own.name, fill{wal: true, size: size, threads: threads}))
		}
		err := l.curves(fmt.Sprint("rocksdb-", size), fmt.Sprintf("Write-ahead logs: put 8+%d B", size), rocksSetup, none, own,
			l.cluster(cluster{durability: memory, replicas: 1}).line(label+"Eyewall, 1 replica, memory", flags),
			l.cluster(cluster{durability: memory}).line(label+"Eyewall, 3 replicas, memory", flags),
			l.cluster(cluster{durability: disk}).line(label+"Eyewall, 3 replicas, disk", flags))
		if err != nil {
			return err
		}
	}
	return nil
}

func batchSizes(l *lab) error {
	l.note(dbBenchNote)
	l.note("An operation is one batch of 8-byte keys and values.")
	sizes, c := []int{1, 4, 16, 32}, l.cluster(cluster{durability: memory})
	lines := []line{{name: "RocksDB, no WAL"}, {name: "RocksDB, synced WAL"}, {name: "Eyewall, 3 replicas, memory"}}
	for _, keys := range sizes {
		label := fmt.Sprint(", keys=", keys)
		lines[0].trials = append(lines[0].trials, l.dbBench(lines[0].name+label, fill{size: 8, batch: keys}))
		lines[1].trials = append(lines[1].trials, l.dbBench(lines[1].name+label, fill{size: 8, batch: keys, wal: true}))
		lines[2].trials = append(lines[2].trials, c.trial(lines[2].name+label, 1, fmt.Sprint("--workload batch --batch ", keys)))
	}
	p := report.Plot{
		Name: "batches", Title: "Batches, one in flight", Setup: rocksSetup,
		X: report.Axis{Label: "keys in the batch"}, Y: report.Axis{Label: "median latency, µs", Log: true},
	}
	for _, ln := range lines {
		medians, err := l.trace(ln)
		if err != nil {
			return err
		}
		p.Series = append(p.Series, latencies(ln.name, sizes, medians))
	}
	l.plot(p)
	return nil
}

// readers returns lines for workloads that read. Each has a new cluster, whose keys are written once.
func (l *lab) readers(workloads ...string) (lines []line) {
	c := l.cluster(cluster{durability: memory})
	for _, workload := range workloads {
		flags := "--workload " + workload
		ln, load := c.line(workload, flags+" --loaded"), c.trial("loading", 1, flags)
		if ln.before = &load; workload == "ycsb-e" {
			ln.trials = ln.trials[:len(depths)-1] // so many scans would take longer than a run
		}
		lines = append(lines, ln)
	}
	return lines
}

func ycsb(l *lab) error {
	l.note("100,000 keys with 1,000-byte values, Zipfian. Reads and scans are linearizable.")
	return l.curves("ycsb", "YCSB", usualSetup, l.readers("ycsb-a", "ycsb-b", "ycsb-c", "ycsb-d", "ycsb-e", "ycsb-f")...)
}

func mixes(l *lab) error {
	l.note("100,000 keys, Zipfian, with weak reads as in the paper. Read-heavy is 95%% reads, with the value sizes of Facebook's ETC. " +
		"Write-heavy is 80%% writes, of 1 to 50 bytes.")
	return l.curves("mixes", "The paper's mixes", usualSetup, l.readers("read-heavy", "write-heavy")...)
}
