package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

const append1K = "--workload append --size 1024"

// longestLoad bounds a run that has a size in place of a length.
const longestLoad = 30 * time.Minute

// logService appends records and reads them back, against NATS.
type logService struct {
	// row ends the names of its two rows.
	row, durability        string
	size, inFlight         int
	appendRatio, readRatio float64
}

func (s logService) run(l *lab) (err error) {
	l.note("Each run appends for %v to an empty cluster, and Eyewall to one stream on each log. The streams are then read in turn, "+
		"each by one \"eyewall log read\" into the null device, timed from its start to its exit.", l.stream.duration)
	work := fmt.Sprintf("%s B records, %s mode", report.Number(float64(s.size)), s.durability)
	if s.size%1024 == 0 {
		work = fmt.Sprintf("%d KiB records, %s mode", s.size>>10, s.durability)
	}
	c := l.cluster(cluster{durability: s.durability})
	peer := &jetStream{lab: l, sync: s.durability == disk, size: s.size, inFlight: s.inFlight}
	defer peer.stop()
	appends := match{
		goal: goal{ratio: s.appendRatio}, against: "NATS, " + peer.durability(),
		ours: c.trial("Eyewall, append", s.inFlight, fmt.Sprint("--workload append --keep --size ", s.size)),
	}
	if l.wants("append-" + s.row) {
		appends.work = "append " + work
	}
	if !l.noPeers {
		l.note(natsNote)
		if appends.theirs, err = l.best(goal{}, peer.appends()...); err != nil {
			return err
		}
		peer.stop()
	}
	if !l.wants("read-" + s.row) {
		appends.ours, appends.theirs = c.afresh(appends.ours), then(appends.theirs, peer.stop)
		_, err := l.play(l.stream, appends)
		return err
	}
	medians, err := l.play(l.stream, appends, match{
		goal: goal{ratio: s.readRatio}, work: "read " + work, against: "NATS's ordered consumer",
		ours: c.afresh(c.logRead()), theirs: then(peer.read(), peer.stop),
	})
	if err == nil {
		c.judgeMemory("appending and reading "+work, max(medians[0].ServerPeak, medians[1].ServerPeak))
	}
	return err
}

// streamInfo is a line of "eyewall log list --json".
type streamInfo struct {
	Name               string
	First, Next, Bytes uint64
}

func (c *cluster) streams() (list []streamInfo, err error) {
	text, err := c.command("log", "list", "--json", "--prefix", bench.Prefix)
	if err != nil {
		return nil, err
	}
	for line := range strings.Lines(text) {
		stream, err := decode[streamInfo](line)
		if err != nil {
			return nil, err
		}
		list = append(list, stream)
	}
	if len(list) == 0 {
		return nil, errors.New("the appends left no stream")
	}
	return list, nil
}

// logRead reads the streams that the running cluster holds.
func (c *cluster) logRead() trial {
	return trial{name: "Eyewall, log read", durability: c.durability, driver: c.driver(), run: func(time.Duration) (report.Sample, error) {
		list, err := c.streams()
		if err = errors.Join(err, c.servers.resetPeak()); err != nil {
			return report.Sample{}, err
		}
		var r bench.Result
		var readerPeak float64
		before := c.servers.cpu()
		for _, stream := range list {
			reader, took, err := c.readStream(stream)
			if err != nil {
				return report.Sample{}, errors.Join(c.servers.alive(), err)
			}
			r.AllOps, r.Seconds = r.AllOps+stream.Next-stream.First, r.Seconds+took.Seconds()
			r.CPUSeconds, readerPeak = r.CPUSeconds+reader.cpu().Seconds(), max(readerPeak, reader.peak())
		}
		r.OpsPerSec = float64(r.AllOps) / r.Seconds
		s, err := combine([]bench.Result{r}, c.servers.cpu()-before, c.servers.peak()+readerPeak)
		s.ServerPeak = c.servers.highestPeak()
		return s, err
	}}
}

// readStream checks the output's size by the kernel's count, which a parent
// inherits from its children. Draining a pipe would take a share of the cores.
func (c *cluster) readStream(stream streamInfo) (reader *process, took time.Duration, err error) {
	ctx, cancel := context.WithTimeout(c.lab.ctx, longestLoad)
	defer cancel()
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return nil, 0, err
	}
	defer null.Close()
	before, err := ioCounter(os.Getpid(), "wchar")
	if err != nil {
		return nil, 0, err
	}
	start := time.Now()
	if reader, err = spawnInto(ctx, null, nil, c.lab.eyewall, "log", "read", "--cluster", c.file(), stream.Name); err != nil {
		return nil, 0, err
	}
	if profile := c.profiler("log read"); profile != nil {
		held := time.Now()
		finish, err := profile(reader)
		if err != nil {
			return nil, 0, err
		}
		defer finish()
		start = start.Add(time.Since(held))
	}
	if err := reader.wait(); err != nil {
		return nil, 0, err
	}
	took = time.Since(start)
	after, err := ioCounter(os.Getpid(), "wchar")
	if want := float64(stream.Bytes + stream.Next - stream.First); err == nil && after-before < want {
		err = fmt.Errorf("log read printed at most %.0f of the %.0f bytes of stream %s", after-before, want, stream.Name)
	}
	return reader, took, err
}

// streamLoads are the two things that are done with a stream.
var streamLoads = []struct{ name, flags string }{{"append 1 KiB", append1K}, {"read 1 KiB", "--workload read --size 1024"}}

func streamCounts(l *lab) error {
	c := l.cluster(cluster{durability: disk})
	for _, load := range streamLoads {
		on := func(streams int) trial {
			return c.afresh(c.trial(fmt.Sprint(load.name, ", streams=", streams), mostInFlight, fmt.Sprint(load.flags, " --streams ", streams)))
		}
		medians, err := l.alternate(l.target, on(l.logs), on(1), on(1000))
		if err != nil {
			return err
		}
		for i, count := range []string{"1 stream", "1,000 streams"} {
			l.verdict(goal{}.judge(load.name+", "+count+", disk mode", "one stream on each log", medians[i+1], medians[0]))
		}
	}
	return nil
}

func streamsOverDPDK(l *lab) error {
	for _, load := range streamLoads {
		for _, durability := range []string{disk, memory} {
			over := func(dpdk bool) trial {
				c := l.cluster(cluster{durability: durability, dpdk: dpdk})
				return c.afresh(c.trial(load.name, mostInFlight, load.flags))
			}
			medians, err := l.alternate(l.stream, over(true), over(false))
			if err != nil {
				return err
			}
			l.verdict(goal{}.judge(fmt.Sprintf("%s, %s, %s mode", load.name, l.found.Title, durability), kernelUDP, medians[0], medians[1]))
		}
	}
	return nil
}

func encryption(dpdk bool) func(*lab) error {
	return func(l *lab) error {
		with := func(name string, encrypt bool) trial {
			c := l.cluster(cluster{durability: memory, dpdk: dpdk, encrypt: encrypt})
			return c.afresh(c.trial(name, mostInFlight, "--workload append --size 1024"))
		}
		return l.duel(goal{ratio: 0.9}, "in the clear", with("encrypted", true), with("in the clear", false))
	}
}

func packing(l *lab) error {
	l.note("Packed, the client puts the calls that are waiting into one datagram. Unpacked, each has its own, as with as many separate clients.")
	for _, load := range []struct{ name, durability, flags string }{
		{"replicate 16 B", memory, replicate16},
		{"replicate 16 B", disk, replicate16},
		{"put 8+8 B", disk, put8},
		{"append 100 B", disk, "--workload append --size 100"},
	} {
		c := l.cluster(cluster{durability: load.durability})
		medians, err := l.alternate(l.target,
			c.afresh(c.trial(load.name+", packed", mostInFlight, load.flags)),
			c.afresh(c.trial(load.name+", unpacked", mostInFlight, load.flags+" --unpacked")))
		if err != nil {
			return err
		}
		l.verdict(goal{}.judge(fmt.Sprintf("%s, packed, %s mode", load.name, load.durability), "unpacked", medians[0], medians[1]))
	}
	return nil
}
