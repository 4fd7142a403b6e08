package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
)

var notInNames = regexp.MustCompile(`(--workload|[^A-Za-z0-9])+`)

// profiler returns a generator's hook that profiles a load's first run, or nil if no profiles are wanted.
// perf sees RocksDB's threads and the kernel, which Go's profiler does not, and needs nothing of the binary.
func (c *cluster) profiler(load string) func(*process) (finish func(), err error) {
	l := c.lab
	if l.profiles == "" {
		return nil
	}
	name := notInNames.ReplaceAllString(strings.Join([]string{l.found.Name, c.durability, c.driver(), load}, " "), "-")
	return func(client *process) (func(), error) {
		if l.profiled[name] {
			return func() {}, nil
		}
		l.profiled[name] = true
		dir := filepath.Join(l.profiles, name)
		if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o755)); err != nil {
			return nil, err
		}
		subjects := map[string]*process{"client": client}
		for i, p := range c.servers {
			if i+1 == c.leader {
				subjects["leader"] = p
			} else {
				subjects[fmt.Sprint("follower", i+1)] = p
			}
		}
		// perf can take longer to start than a run lasts, so the client is held until it has.
		if err := client.cmd.Process.Signal(syscall.SIGSTOP); err != nil {
			return nil, err
		}
		finish, err := record(l.ctx, dir, subjects)
		return finish, errors.Join(err, client.cmd.Process.Signal(syscall.SIGCONT))
	}
}

// record leaves NAME.data for perf to read, and the costliest functions in NAME.txt.
func record(ctx context.Context, dir string, subjects map[string]*process) (finish func(), err error) {
	recorders := map[string]*process{}
	for name, p := range subjects {
		path := filepath.Join(dir, name)
		recorders[path], err = spawn(ctx, nil, "perf", "record", "--event", "cpu-clock", "--freq", "999", "-g", "--no-buildid", "--no-bpf-event",
			"--delay", "1", "--pid", strconv.Itoa(p.cmd.Process.Pid), "--output", path+".data")
		if err != nil {
			return nil, err
		}
	}
	for _, p := range recorders {
		// It says so only after a delay.
		if err := (group{p}).await(ctx, "perf", func() bool { return strings.Contains(p.stderr.String(), "Events enabled") }); err != nil {
			return nil, err
		}
	}
	return func() {
		for _, p := range recorders {
			_ = p.cmd.Process.Signal(os.Interrupt) // it ends by itself with its subject
		}
		for path, p := range recorders {
			<-p.done
			text, err := output(ctx, "perf", "report", "--input", path+".data", "--stdio", "--no-children", "--no-inline",
				"-g", "none", "--sort", "symbol", "--show-nr-samples", "--percent-limit", "0.2")
			if err == nil {
				err = os.WriteFile(path+".txt", []byte(text), 0o644)
			}
			if err != nil {
				log.Printf("no profile in %s: %v\n%s", path, err, p.stderr.String())
			}
		}
		fmt.Println("profiles:", dir)
	}, nil
}
