package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// patience bounds every wait for something that should take a moment.
const patience = 60 * time.Second

// tail keeps the end of a process's output.
type tail struct {
	mu   sync.Mutex
	text []byte
}

func (t *tail) Write(p []byte) (int, error) {
	const keep = 1 << 20
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.text = append(t.text, p...); len(t.text) > 2*keep {
		t.text = append(t.text[:0], t.text[len(t.text)-keep:]...)
	}
	return len(p), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.text)
}

// process is a child. It dies with its context, and with the harness however that ends.
type process struct {
	cmd            *exec.Cmd
	stdout, stderr tail
	done           chan struct{}
	err            error
}

func spawn(ctx context.Context, env []string, line ...string) (*process, error) {
	return spawnInto(ctx, nil, env, line...)
}

// spawnInto sends the process's output to a file, unless that is nil.
func spawnInto(ctx context.Context, file *os.File, env []string, line ...string) (*process, error) {
	p := &process{cmd: exec.CommandContext(ctx, line[0], line[1:]...), done: make(chan struct{})}
	p.cmd.Env = append(os.Environ(), env...)
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	if file != nil {
		p.cmd.Stdout = file
	}
	// In a group of its own it does not hear Ctrl-C, which would pass for the end of a run.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		p.err = p.cmd.Wait()
		close(p.done)
	}()
	return p, nil
}

// output runs a short command.
func output(ctx context.Context, line ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	p, err := spawn(ctx, nil, line...)
	if err != nil {
		return "", err
	}
	err = p.wait()
	return p.stdout.String(), err
}

func decode[T any](text string) (v T, err error) {
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		return v, fmt.Errorf("reading %.200q: %w", text, err)
	}
	return v, nil
}

func (p *process) wait() error {
	if <-p.done; p.err != nil {
		return p.obituary()
	}
	return nil
}

// obituary describes a process that has ended.
func (p *process) obituary() error {
	said := strings.TrimSpace(p.stderr.String())
	if at := strings.Index(said, "panic: "); at >= 0 {
		said = said[at:min(len(said), at+2000)]
	}
	return fmt.Errorf("%s ended with %v\n%s\n%s", filepath.Base(p.cmd.Path), p.cmd.ProcessState, p.cmd, said[max(len(said)-2000, 0):])
}

func (p *process) exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

func (p *process) kill() { _ = p.cmd.Process.Kill() } // it may have ended already

// cpu returns the CPU time of all the process's threads.
func (p *process) cpu() time.Duration {
	const scheduled = 2 // as clock_getcpuclockid(3) names the clock
	var used unix.Timespec
	if p.exited() || unix.ClockGettime(int32(^p.cmd.Process.Pid<<3|scheduled), &used) != nil {
		<-p.done
		return p.cmd.ProcessState.UserTime() + p.cmd.ProcessState.SystemTime()
	}
	return time.Duration(used.Nano())
}

var highWater = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// peak returns the most bytes that were resident.
func (p *process) peak() float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)) // gone once it has ended
	if match := highWater.FindSubmatch(status); match != nil && !p.exited() {
		kib, _ := strconv.ParseFloat(string(match[1]), 64) // all digits
		return kib * 1024
	}
	<-p.done
	return float64(p.cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) * 1024
}

// group is the processes that serve.
type group []*process

func (g group) cpu() (sum time.Duration) {
	for _, p := range g {
		sum += p.cpu()
	}
	return sum
}

func (g group) peak() (sum float64) {
	for _, p := range g {
		sum += p.peak()
	}
	return sum
}

func (g group) highestPeak() (most float64) {
	for _, p := range g {
		most = max(most, p.peak())
	}
	return most
}

// resetPeak makes peak start again from what is resident now.
func (g group) resetPeak() error {
	for _, p := range g {
		if err := os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", p.cmd.Process.Pid), []byte("5"), 0); err != nil {
			return err
		}
	}
	return nil
}

// alive reports the first process that has ended.
func (g group) alive() error {
	for _, p := range g {
		if p.exited() {
			return p.obituary()
		}
	}
	return nil
}

// await polls until ready, unless a process ends first.
func (g group) await(ctx context.Context, what string, ready func() bool) error {
	for deadline := time.Now().Add(patience); !ready(); {
		if !wait.For(ctx, 25*time.Millisecond) {
			return ctx.Err()
		}
		if err := g.alive(); err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("gave up waiting for %s after %v", what, patience)
		}
	}
	return nil
}

// settle waits for work that a run left behind, such as a compaction, so that
// it is charged to that run and does not slow the next.
func (g group) settle(ctx context.Context, limit time.Duration) {
	const window = 20 * time.Millisecond
	for deadline := time.Now().Add(limit); len(g) > 0 && time.Now().Before(deadline); {
		if before := g.cpu(); !wait.For(ctx, window) || g.cpu()-before < window/3 {
			return
		}
	}
}

func (g group) stop() {
	for _, p := range g {
		p.kill()
	}
	for _, p := range g {
		<-p.done
	}
}
