package main

import (
	"context"
	"debug/buildinfo"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// first returns what the pattern's group matches in text.
func first(pattern, text string) string {
	if match := regexp.MustCompile(pattern).FindStringSubmatch(text); match != nil {
		return strings.TrimSpace(match[1])
	}
	return "unknown"
}

// ask is first on a command's output. A missing peer fails its own experiments, not the report.
func ask(ctx context.Context, pattern string, line ...string) string {
	text, _ := output(ctx, line...)
	return first(pattern, text)
}

func (l *lab) hardware(ctx context.Context) string {
	cpus, _ := os.ReadFile("/proc/cpuinfo") // then "unknown"
	var system unix.Sysinfo_t
	var kernel unix.Utsname
	_, _ = unix.Sysinfo(&system), unix.Uname(&kernel) // they cannot fail
	return fmt.Sprintf("%d cores of %s, %.0f GiB, %s, Linux %s", runtime.NumCPU(), first(`model name\s*:(.*)`, string(cpus)),
		float64(system.Totalram)*float64(system.Unit)/(1<<30),
		strings.Join(strings.Fields(ask(ctx, `\n(.*)`, "df", "--output=fstype,source", l.disk)), " on "),
		first(`^([\d.]+)`, unix.ByteSliceToString(kernel.Release[:])))
}

func (l *lab) software(ctx context.Context) string {
	linked := func(tool, module string) string {
		modules := ""
		if info, err := buildinfo.ReadFile(l.tool(tool)); err == nil {
			modules = info.String()
		}
		return first(module+`\s+(\S+)`, modules)
	}
	return fmt.Sprintf("%s; NATS %s; Redis %s; Dragonboat %s; etcd %s; RocksDB %s", ask(ctx, `(.+)`, l.eyewall, "version"),
		linked("nats", "nats-server/v2"), ask(ctx, `v=(\S+)`, "redis-server", "--version"),
		linked("dragonboat", "lni/dragonboat/v4"), ask(ctx, `Version: (.*)`, "etcd", "--version"), ask(ctx, `version (.*)`, "db_bench", "--version"))
}

func (l *lab) method() []string {
	load, _ := os.ReadFile("/proc/loadavg") // then "unknown"
	return []string{
		fmt.Sprintf("A target's two sides alternate, and each figure is the median of %d runs of %v. A point of a plot is the median of %d of %v. "+
			"Spread is the range of the runs' rates over their median.", l.target.rounds, l.target.duration, l.point.rounds, l.point.duration),
		fmt.Sprintf("Unless stated, Eyewall is three replica processes and a client process, with %d logs, a 1,500-byte MTU and authentication on. "+
			"Only acknowledged operations count. Memory mode stands in for NVM with a file on tmpfs.", l.logs),
		"CPU time and peak resident memory are summed over all of a system's processes, the load generator among them. " +
			"CPU time includes the work that a run leaves behind, such as compaction.",
		fmt.Sprintf("Everything shares this machine's cores and one disk, and no packet crosses a wire. The load average was %s at the start.", first(`^(\S+)`, string(load))),
	}
}
