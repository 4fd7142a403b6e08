package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

const dbBenchNote = "RocksDB is db_bench's fillrandom over a million keys, on the library that Eyewall links, with the OPTIONS file " +
	"of an Eyewall replica, on the same disk. Each of its runs starts empty and lasts whole seconds."

// fill describes a run of db_bench. Its numbers are 1 unless set.
type fill struct {
	wal                          bool
	size, threads, batch, copies int
}

// rocksOptions returns a copy of the options that a new replica's RocksDB has.
func (l *lab) rocksOptions() (string, error) {
	path := filepath.Join(l.disk, "OPTIONS")
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	c := l.cluster(cluster{durability: disk, replicas: 1})
	defer c.stop()
	if err := c.create(); err != nil {
		return "", err
	}
	dir := filepath.Join(c.replicaDir(1), "rocksdb")
	files, err := os.ReadDir(dir)
	newest := ""
	for _, f := range files {
		if strings.HasPrefix(f.Name(), "OPTIONS-") {
			newest = f.Name()
		}
	}
	if newest == "" {
		return "", errors.Join(fmt.Errorf("%s has no OPTIONS file", dir), err)
	}
	return path, os.Rename(filepath.Join(dir, newest), path)
}

func (l *lab) dbBench(name string, f fill) trial {
	threads, batch, copies := cmp.Or(f.threads, 1), cmp.Or(f.batch, 1), cmp.Or(f.copies, 1)
	t := trial{name: fmt.Sprintf("%s, threads=%d", name, threads), durability: "none", driver: "in process"}
	logging := "--disable_wal=1"
	if f.wal {
		t.durability, logging = "synced, disk", "--sync=1 --ops_between_duration_checks=10"
	}
	return l.peer(t, l.disk, func(dir string, _ *group, duration time.Duration) (report.Sample, error) {
		options, err := l.rocksOptions()
		if err != nil {
			return report.Sample{}, err
		}
		flags := fmt.Sprintf("db_bench --benchmarks=fillrandom --histogram=1 --num=1000000 --key_size=8 --compression_ratio=1 "+
			"--value_size=%d --threads=%d --batch_size=%d --duration=%.0f %s", f.size, threads, batch, math.Ceil(duration.Seconds()), logging)
		var generators []generator
		for i := range copies {
			generators = append(generators, generator{
				line: append(strings.Fields(flags), "--options_file="+options, "--db="+filepath.Join(dir, strconv.Itoa(i))),
				parse: func(p *process) (bench.Result, error) {
					result, err := parseDBBench(p.stdout.String(), batch)
					result.CPUSeconds = p.cpu().Seconds()
					return result, err
				},
			})
		}
		s, err := l.observe(nil, duration, generators...)
		// Like a cluster's, an operation is a write to every copy.
		s.OpsPerSec, s.CPUPerOp, s.Ops = s.OpsPerSec/float64(copies), s.CPUPerOp*float64(copies), s.Ops/uint64(copies)
		return s, err
	})
}

var dbBenchOutput = regexp.MustCompile(`(?s)fillrandom +:[^\n]* (\d+) ops/sec [\d.]+ seconds (\d+) operations` +
	`.*?P50: (\d+\.\d+) .*?P99: (\d+\.\d+) P99\.9: (\d+\.\d+)`)

// parseDBBench counts batches, though db_bench counts keys.
func parseDBBench(text string, batch int) (bench.Result, error) {
	match := dbBenchOutput.FindStringSubmatch(text)
	if match == nil {
		return bench.Result{}, fmt.Errorf("db_bench printed no result: %.2000q", text)
	}
	var v [5]float64
	for i := range v {
		var err error
		if v[i], err = strconv.ParseFloat(match[i+1], 64); err != nil {
			return bench.Result{}, err
		}
	}
	return bench.Result{OpsPerSec: v[0] / float64(batch), AllOps: uint64(v[1]) / uint64(batch), P50: v[2], P99: v[3], P999: v[4]}, nil
}
