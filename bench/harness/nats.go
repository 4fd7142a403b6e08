package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
)

const natsNote = "NATS is three server processes with file storage on the same disk, and a client process, on loopback TCP without TLS. " +
	"Its client connects to each stream's leader, and publishes without waiting: with batch=0 each record is acknowledged, " +
	"and otherwise it uses NATS's fast batches. Its ordered consumer is on that same server, is pushed to (pull=0) or pulls, " +
	"discards the records, and is timed without the start of its process."

// jetStream is three NATS servers. They start for each run of appends, and stay for its records to be read.
type jetStream struct {
	lab            *lab
	sync           bool
	size, inFlight int

	dir           string
	port, streams int
	servers       group
	// pull is the reader's best setting, once tuned.
	pull  int
	tuned bool
}

func (j *jetStream) durability() string {
	if j.sync {
		return "syncing always"
	}
	return "not syncing"
}

func (j *jetStream) line(command string, flags ...string) []string {
	return slices.Concat([]string{j.lab.tool("nats"), "--base-port", strconv.Itoa(j.port), "--streams", strconv.Itoa(j.streams)}, flags, []string{command})
}

func (j *jetStream) start(streams int) (err error) {
	j.stop()
	if j.dir, err = os.MkdirTemp(j.lab.disk, "nats"); err != nil {
		return err
	}
	j.port, j.streams = j.lab.ports(), streams
	for _, id := range []string{"0", "1", "2"} {
		p, err := spawn(j.lab.ctx, lazyGC, j.line("serve", "--id", id, "--dir", filepath.Join(j.dir, id), fmt.Sprint("--sync=", j.sync))...)
		if err != nil {
			return err
		}
		j.servers = append(j.servers, p)
	}
	return j.servers.await(j.lab.ctx, "NATS to elect a leader", func() bool {
		return slices.ContainsFunc(j.servers, func(p *process) bool { return strings.Contains(p.stderr.String(), "metadata leader") })
	})
}

func (j *jetStream) stop() {
	if j.dir != "" {
		j.servers.stop()
		remove(j.dir)
		j.dir, j.servers = "", nil
	}
}

// appends returns the settings worth trying.
func (j *jetStream) appends() (candidates []trial) {
	for _, streams := range []int{1, 4} {
		window := j.inFlight / streams
		for _, batch := range []int{0, window / 32, min(window/4, 500)} { // the server allows no more
			candidates = append(candidates, trial{
				name:       fmt.Sprintf("NATS, append (streams=%d batch=%d %s), %d in flight", streams, batch, lazyGC[0], j.inFlight),
				durability: j.durability(), driver: "kernel TCP",
				run: func(duration time.Duration) (report.Sample, error) {
					if err := j.start(streams); err != nil {
						return report.Sample{}, err
					}
					flags := append(peerFlags(duration, j.inFlight), "--size", strconv.Itoa(j.size), "--batch", strconv.Itoa(batch))
					return j.lab.observe(j.servers, duration, generator{env: lazyGC, line: j.line("append", flags...)})
				},
			})
		}
	}
	return candidates
}

// read reads what the last run appended. Its first run tries each setting beforehand.
func (j *jetStream) read() trial {
	with := func(pull int) trial {
		return trial{
			name: fmt.Sprintf("NATS, read (pull=%d)", pull), durability: j.durability(), driver: "kernel TCP",
			run: func(duration time.Duration) (report.Sample, error) {
				return j.lab.observe(j.servers, duration, generator{env: lazyGC, line: j.line("read", "--pull", strconv.Itoa(pull))})
			},
		}
	}
	tune := func(duration time.Duration) (failures error) {
		var fastest float64
		for _, pull := range []int{0, 500, 2048, 16384} {
			t := with(pull)
			s, err := t.run(duration)
			if err != nil {
				failures = errors.Join(failures, err)
				j.lab.note("The setting %q failed: %v", t.name, err)
				continue
			}
			figure := t.figure()
			figure.Add(s)
			if j.lab.found.Tried = append(j.lab.found.Tried, figure); s.OpsPerSec > fastest {
				fastest, j.pull, j.tuned = s.OpsPerSec, pull, true
			}
		}
		if !j.tuned {
			return failures
		}
		j.lab.note("NATS read fastest with pull=%d.", j.pull)
		return nil
	}
	t := with(0)
	t.name, t.run = "NATS, read", func(duration time.Duration) (report.Sample, error) {
		if !j.tuned {
			if err := tune(duration); err != nil {
				return report.Sample{}, err
			}
		}
		return with(j.pull).run(duration)
	}
	return t
}
