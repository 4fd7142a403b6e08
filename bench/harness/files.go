package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/bench/report"
)

// ioCounter returns one of the kernel's counts of a process's input and output.
func ioCounter(pid int, name string) (float64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", pid))
	if err != nil {
		return 0, err
	}
	return strconv.ParseFloat(first(`(?m)^`+name+`: (\d+)`, string(text)), 64)
}

// written returns the bytes that each process has sent towards a disk.
func (g group) written() (bytes []float64, err error) {
	bytes = make([]float64, len(g))
	for i, p := range g {
		if bytes[i], err = ioCounter(p.cmd.Process.Pid, "write_bytes"); err != nil {
			return nil, errors.Join(g.alive(), err)
		}
	}
	return bytes, nil
}

// eachStored opens a replica's files in turn, but not its flashlog, which has a budget of its own.
func eachStored(dir string, visit func(*os.File) error) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == "flashlog" {
			return fs.SkipDir
		}
		if err == nil && entry.Type().IsRegular() {
			var f *os.File
			if f, err = os.Open(path); err == nil {
				defer f.Close()
				err = visit(f)
			}
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil // the replica has just deleted it
		}
		return err
	})
}

// stored returns the disk space that the fullest replica's store takes.
func (c *cluster) stored() (most float64, err error) {
	for id := 1; id <= c.replicas && err == nil; id++ {
		var bytes int64
		err = eachStored(c.replicaDir(id), func(f *os.File) error {
			var stat unix.Stat_t
			err := unix.Fstat(int(f.Fd()), &stat)
			bytes += stat.Blocks * 512
			return err
		})
		most = max(most, float64(bytes))
	}
	return most, err
}

// uncached has each run start with none of the stores' files in the kernel's cache.
func (c *cluster) uncached(t trial) trial {
	run := t.run
	t.run = func(duration time.Duration) (report.Sample, error) {
		if err := eachStored(c.dir, func(f *os.File) error { return unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) }); err != nil {
			return report.Sample{}, err
		}
		return run(duration)
	}
	return t
}
