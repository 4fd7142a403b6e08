package rig

import (
	"bytes"
	"io"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Process is a child that is killed when its test ends, or the test binary dies.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr buffer
	done           chan struct{}
}

// Result is how a process ended. Code is -1 if a signal ended it.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Spawn starts cmd. It collects the output that cmd does not direct elsewhere.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := spawn(t, cmd)
	t.Cleanup(p.Kill)
	return p
}

func spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.stderr
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig, cmd.WaitDelay = syscall.SIGKILL, time.Second
	started := make(chan error)
	go func() {
		// The kernel sends Pdeathsig when the starting thread ends, so keep that thread.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.done)
		err := cmd.Start()
		if started <- err; err == nil {
			_ = cmd.Wait() // the outcome is in ProcessState
		}
	}()
	if err := <-started; err != nil {
		t.Fatal(err)
	}
	return p
}

// Pid returns the process id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Signal signals the process, if it still runs.
func (p *Process) Signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

// Kill is kill -9, and waits for the end.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Output returns what the process has printed so far.
func (p *Process) Output() (stdout, stderr string) { return p.stdout.String(), p.stderr.String() }

// Wait waits for the end. After Patience it fails the test and has a Go child dump its stacks.
func (p *Process) Wait() Result {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(Scale(Patience, 10*Patience)):
		p.Signal(syscall.SIGQUIT)
		defer time.AfterFunc(5*time.Second, p.Kill).Stop()
		<-p.done
		p.t.Errorf("%s did not end:\n%s", p.cmd, p.stderr.String())
	}
	return Result{Stdout: p.stdout.String(), Stderr: p.stderr.String(), Code: p.cmd.ProcessState.ExitCode()}
}

// Run runs eyewall to its end, with no cluster named.
func Run(t testing.TB, args ...string) Result {
	t.Helper()
	return spawn(t, exec.Command(Binary(t), args...)).Wait()
}

// Want fails the test unless the exit code is code and the output has each text. It returns standard output.
func (r Result) Want(t testing.TB, code int, texts ...string) string {
	t.Helper()
	if !r.is(code, texts) {
		t.Fatalf("exit code %d, want %d with %q\nstdout: %s\nstderr: %s", r.Code, code, texts, tail(r.Stdout), tail(r.Stderr))
	}
	return r.Stdout
}

func (r Result) is(code int, texts []string) bool {
	ok := r.Code == code
	for _, text := range texts {
		ok = ok && (strings.Contains(r.Stderr, text) || strings.Contains(r.Stdout, text))
	}
	return ok
}

// Watch runs a command that only looks, such as status or doctor. One look proves little: it may fall in
// an election, and it takes a replica that is stalled for two seconds to be down.
type Watch func() Result

// Want waits until Result.Want would pass.
func (w Watch) Want(t testing.TB, code int, texts ...string) string {
	t.Helper()
	var last Result
	poll(func() bool {
		last = w()
		return last.is(code, texts)
	})
	return last.Want(t, code, texts...)
}

func tail(s string) string { return s[max(0, len(s)-8<<10):] }

// buffer is output that may be read while it is written.
type buffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

var _ io.Writer = (*buffer)(nil)

func (b *buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
