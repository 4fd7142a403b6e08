// Command harness runs Eyewall and its peers side by side, and writes a report.
// scripts/bench.sh builds it, and gives it a network and a tmpfs of its own.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
)

type options struct {
	eyewall, dir, out, serveFlags string
	logs                          int
	// target paces the figures that are judged, and point those that are plotted.
	target, point pace
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("bench: ")
	var o options
	flag.StringVar(&o.eyewall, "eyewall", "eyewall", "the `command` to measure")
	flag.StringVar(&o.dir, "dir", ".", "a `folder` on the disk to measure")
	flag.StringVar(&o.out, "out", "report", "the `folder` for the report")
	flag.StringVar(&o.serveFlags, "serve-flags", "", "more `flags` for eyewall serve")
	flag.IntVar(&o.logs, "logs", 4, "the logs of each cluster whose experiment does not fix them")
	rounds := flag.Uint("rounds", 0, "runs of each figure (default 5; with --quick 3, and 1 for plots)")
	duration := flag.Duration("duration", 0, "the length of a target's runs (default 2s; with --quick 500ms)")
	pointDuration := flag.Duration("point-duration", 0, "the length of the runs for a point of a plot (default 250ms)")
	quick := flag.Bool("quick", false, "make fewer and shorter runs")
	only := flag.String("only", "", "the experiments or sets to run, as `NAME,...`")
	list := flag.Bool("list", false, "list the experiments and their sets")
	flag.Parse()

	if *list {
		for _, e := range experiments {
			fmt.Printf("%-17s %-8s %s\n", e.name, e.set, e.title)
		}
		return
	}
	o.target, o.point = pace{5, 2 * time.Second}, pace{5, 250 * time.Millisecond}
	if *quick {
		o.target, o.point.rounds = pace{3, 500 * time.Millisecond}, 1
	}
	o.target = pace{cmp.Or(int(*rounds), o.target.rounds), cmp.Or(*duration, o.target.duration)}
	o.point = pace{cmp.Or(int(*rounds), o.point.rounds), cmp.Or(*pointDuration, o.point.duration)}
	chosen, err := choose(*only)
	switch {
	case flag.NArg() > 0:
		err = fmt.Errorf("%q is not a flag; name experiments with --only", flag.Arg(0))
	case *duration < 0 || *pointDuration < 0:
		err = errors.New("a duration must not be negative")
	}
	if err != nil {
		log.Print(err)
		os.Exit(2)
	}
	if err := run(o, chosen); err != nil {
		log.Fatal(err)
	}
}

func run(o options, chosen []experiment) error {
	// A closed pipe must not end the harness before it has cleaned up.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	self, err := os.Executable()
	if err != nil {
		return err
	}
	l := &lab{options: o, tools: filepath.Dir(self)}
	if l.disk, err = os.MkdirTemp(o.dir, "eyewall-bench-"); err != nil {
		return err
	}
	defer remove(l.disk)
	if l.tmpfs, err = os.MkdirTemp("/dev/shm", "eyewall-bench-"); err != nil {
		return err
	}
	defer remove(l.tmpfs)

	r := &report.Report{Started: time.Now(), Command: commandLine(), Hardware: l.hardware(ctx), Software: l.software(ctx), Method: l.method()}
	var failed []string
	for i, e := range chosen {
		if ctx.Err() == nil {
			fmt.Printf("[%d/%d] %s: %s\n", i+1, len(chosen), e.name, e.title)
		}
		found := l.perform(ctx, e)
		r.Experiments, r.Seconds = append(r.Experiments, found), time.Since(r.Started).Seconds()
		if found.Failure != "" {
			failed = append(failed, e.name)
		}
		if ctx.Err() == nil {
			show(found)
		}
		if err := write(r, o.out); err != nil {
			return err
		}
	}
	fmt.Printf("%sThe report is %s, after %.0f s.\n", r.Summary(), filepath.Join(o.out, "report.html"), r.Seconds)
	if failed != nil {
		return fmt.Errorf("these experiments failed: %s", strings.Join(failed, ", "))
	}
	return nil
}

func show(e *report.Experiment) {
	fmt.Print(e.Table())
	for _, v := range e.Verdicts {
		fmt.Printf("%s: %s: %s; the target is %s\n", v.Status, v.Work, v.Result, v.Target)
	}
	if e.Failure != "" {
		fmt.Println("failed:", e.Failure)
	}
	fmt.Printf("(%.0f s)\n\n", e.Seconds)
}

// commandLine returns the flags that shape the figures, without this machine's paths.
func commandLine() string {
	line := "scripts/bench.sh"
	flag.Visit(func(f *flag.Flag) {
		if value := f.Value.String(); f.Name != "eyewall" && f.Name != "dir" && f.Name != "out" {
			if strings.Contains(value, " ") {
				value = strconv.Quote(value)
			}
			line += " --" + f.Name + "=" + value
		}
	})
	return line
}

// write leaves the report to the user who ran sudo, if anyone did.
func write(r *report.Report, dir string) error {
	_, absent := os.Stat(dir)
	paths, err := r.Write(dir)
	uid, noUser := strconv.Atoi(os.Getenv("SUDO_UID"))
	if err != nil || noUser != nil {
		return err
	}
	if absent != nil {
		paths = append(paths, dir)
	}
	for _, path := range paths {
		err = errors.Join(err, os.Lchown(path, uid, -1))
	}
	return err
}
