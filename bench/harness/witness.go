package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
)

// witnessID is the last of three replicas.
const witnessID = 3

func witnessCosts(l *lab) error {
	for _, durability := range []string{disk, memory} {
		if l.wants("witness-cpu") {
			if err := witnessCPU(l, durability); err != nil {
				return err
			}
		}
	}
	if l.wants("witness-disk") {
		return witnessDisk(l)
	}
	return nil
}

// witnessCPU compares the witness with the follower beside it, in the same runs.
func witnessCPU(l *lab, durability string) error {
	c := l.cluster(cluster{durability: durability, witnesses: 1})
	defer c.stop()
	return c.withoutElection("elections, "+durability+" mode", func() error {
		for _, size := range []int{8, 1024} {
			var witness, follower float64
			work := fmt.Sprintf("put 8+%d B, %s mode", size, durability)
			t := c.trial(work, mostInFlight, fmt.Sprint("--workload put --size ", size, " --keys ", putKeys))
			load := t.run
			t.run = func(duration time.Duration) (report.Sample, error) {
				before := c.servers.each(cpuSeconds)
				s, err := load(duration)
				if err != nil {
					return s, err
				}
				used := since(before, c.servers.each(cpuSeconds))
				witness = l.found.Read("the witness's CPU µs per "+work, used[witnessID-1]*1e6/float64(s.Ops))
				follower = l.found.Read("the follower's CPU µs per "+work, used[2-c.leader]*1e6/float64(s.Ops))
				return s, nil
			}
			if _, err := l.alternate(l.target, t); err != nil {
				return err
			}
			l.verdict(atMost(0.5).judge("a witness's CPU for a "+work, "a follower's", " µs", witness, follower))
		}
		return nil
	})
}

// witnessDisk loads until the data is well past the flashlog's budget, and then three times as much.
func witnessDisk(l *lab) error {
	const budget = 64 << 20
	c := l.cluster(cluster{durability: disk, witnesses: 1, tuning: []string{fmt.Sprintf(`flashlog = "%dMiB"`, budget>>20)}})
	defer c.stop()
	l.note("For the disk's use, 1 KiB records are appended in disk mode, with a flashlog that is trimmed at %s. Each size is the highest so far.", report.MiB(budget))
	load := c.trial("append 1 KiB", mostInFlight, append1K+" --keep")
	var early, late report.Point
	for start := time.Now(); early.X == 0 || late.X < 4*early.X; {
		if time.Since(start) > longestLoad {
			return fmt.Errorf("only %.0f MiB were stored in %v", late.X, longestLoad)
		}
		_, err := load.run(l.point.duration)
		stored, errStore := folderMiB(filepath.Join(c.replicaDir(1), "rocksdb"))
		own, errWitness := folderMiB(c.replicaDir(witnessID))
		if err := errors.Join(err, errStore, errWitness); err != nil {
			return err
		}
		if late = (report.Point{X: stored, Y: max(late.Y, own)}); early.X == 0 && stored > 8*budget>>20 {
			early = late
		}
	}
	l.judgeFlat("a witness's folder", "MiB in a store", early, late)
	return nil
}

func folderMiB(dir string) (size float64, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			var info fs.FileInfo
			if info, err = entry.Info(); err == nil {
				size += float64(info.Size()) / (1 << 20)
			}
		}
		if errors.Is(err, fs.ErrNotExist) { // it has just been trimmed or compacted away
			return nil
		}
		return err
	})
	return size, err
}
