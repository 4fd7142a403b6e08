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
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/config"
)

type options struct {
	eyewall, dir, out, serveFlags string
	// client is the command that makes Eyewall's load, and profiles the folder for profiles, if any.
	client, profiles  string
	only, peerSetting string
	// baseline is an earlier build, if any, for one shard to be compared with.
	baseline string
	noPeers  bool
	logs     int
	// target paces the figures that are judged, and point those that are plotted.
	target, point pace
	// stream paces appends, which must outlast the memtables, and long the long run of puts.
	stream, long pace
	// volumeMB is appended to count the bytes written. budgetMiB is RocksDB's memory in the large store.
	volumeMB, budgetMiB uint
	// storeMB is the size of the larger shard that is split.
	storeMB uint
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("bench: ")
	var o options
	flag.StringVar(&o.eyewall, "eyewall", "eyewall", "the `command` to measure")
	flag.StringVar(&o.client, "client", "", "the `command` whose \"bench\" makes the load (default the one measured)")
	flag.StringVar(&o.baseline, "baseline", "", "an earlier build's `command`, for a cluster of one shard to be compared with")
	flag.StringVar(&o.profiles, "profile", "", "a `folder` for CPU profiles of the replicas and the client, taken with perf")
	flag.BoolVar(&o.noPeers, "no-peers", false, "leave out NATS, Redis and the floor")
	flag.StringVar(&o.peerSetting, "peer-setting", "", "try only those settings of a peer whose names contain this `text`")
	flag.UintVar(&o.volumeMB, "volume", 0, "the `MB` appended to count the bytes written (default 6000; with --quick 600)")
	flag.UintVar(&o.budgetMiB, "budget", 0, "RocksDB's memory in `MiB` for the store of ten times that (default 256; with --quick 16)")
	flag.UintVar(&o.storeMB, "store", 0, "the `MB` in the larger shard that is split; the smaller has a tenth (default 2000; with --quick 200)")
	longRounds := flag.Uint("long-rounds", 0, "runs of the long puts and of the bytes written (default as --rounds; with --quick 1)")
	longDuration := flag.Duration("long-duration", 0, "the length of the long run of puts (default 1m; with --quick 10s)")
	flag.StringVar(&o.dir, "dir", ".", "a `folder` on the disk to measure")
	flag.StringVar(&o.out, "out", "report", "the `folder` for the report")
	flag.StringVar(&o.serveFlags, "serve-flags", "", "more `flags` for eyewall serve")
	flag.IntVar(&o.logs, "logs", 4, "the logs of each cluster whose experiment does not fix them")
	rounds := flag.Uint("rounds", 0, "runs of each figure (default 5; with --quick 3, and 1 for plots)")
	duration := flag.Duration("duration", 0, "the length of a target's runs (default 2s, and 5s for appends; with --quick 500ms)")
	pointDuration := flag.Duration("point-duration", 0, "the length of the runs for a point of a plot (default 250ms)")
	quick := flag.Bool("quick", false, "make fewer and shorter runs")
	flag.StringVar(&o.only, "only", "", "the experiments, rows or sets to run, as `NAME,...`")
	list := flag.Bool("list", false, "list the experiments and their sets")
	needs := flag.Bool("needs", false, "print the packages of this module that the run needs built")
	flag.Parse()

	if *list {
		for _, e := range experiments {
			fmt.Printf("%-17s %-8s %s\n", e.name, e.set, e.title)
			if parts := rows[e.name]; parts != nil {
				fmt.Printf("%26s rows: %s\n", "", strings.Join(parts, ", "))
			}
		}
		return
	}
	o.target, o.point = pace{5, 2 * time.Second}, pace{5, 250 * time.Millisecond}
	streamDuration, long, volume, budget := 5*time.Second, pace{cmp.Or(int(*rounds), 5), time.Minute}, uint(6000), uint(config.DefaultTuning().RocksDBBytes>>20)
	store := uint(2000)
	if *quick {
		streamDuration, long, volume, budget = time.Second, pace{cmp.Or(int(*rounds), 1), 10 * time.Second}, 600, 16
		o.target, o.point.rounds, store = pace{3, 500 * time.Millisecond}, 1, 200
	}
	o.target = pace{cmp.Or(int(*rounds), o.target.rounds), cmp.Or(*duration, o.target.duration)}
	o.point = pace{cmp.Or(int(*rounds), o.point.rounds), cmp.Or(*pointDuration, o.point.duration)}
	o.stream = pace{o.target.rounds, cmp.Or(*duration, streamDuration)}
	o.long = pace{cmp.Or(int(*longRounds), long.rounds), cmp.Or(*longDuration, long.duration)}
	o.client, o.volumeMB, o.budgetMiB = cmp.Or(o.client, o.eyewall), cmp.Or(o.volumeMB, volume), cmp.Or(o.budgetMiB, budget)
	o.storeMB = cmp.Or(o.storeMB, store)
	chosen, err := choose(o.only)
	switch {
	case flag.NArg() > 0:
		err = fmt.Errorf("%q is not a flag; name experiments with --only", flag.Arg(0))
	case *duration < 0 || *pointDuration < 0 || *longDuration < 0:
		err = errors.New("a duration must not be negative")
	}
	if err != nil {
		log.Print(err)
		os.Exit(2)
	}
	if *needs {
		fmt.Println(packagesFor(chosen, o.noPeers))
		return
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
	l := &lab{options: o, tools: filepath.Dir(self), profiled: map[string]bool{}}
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
		fmt.Printf("%s: %s: %s", v.Status, v.Work, cmp.Or(v.Result, v.Ours))
		if v.Target != "" {
			fmt.Print("; the target is ", v.Target)
		}
		fmt.Println()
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
		if value := f.Value.String(); !slices.Contains([]string{"eyewall", "client", "baseline", "dir", "out", "profile"}, f.Name) {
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
