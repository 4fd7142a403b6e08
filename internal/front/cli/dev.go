package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

const (
	devStartTimeout = 2 * time.Minute
	devStopTimeout  = time.Minute
	// A replica's Redis and HTTP ports lie within its own block of 100, so they cannot clash with a
	// cluster at another base port.
	devRESPOffset = 79
	devHTTPOffset = 80
)

func devCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dev",
		Short: "Run a three-replica cluster on this machine",
		Long: `Run a cluster on this machine, one process per replica, until Ctrl-C. The first
run makes it, as init does, and later runs find its data again. Other commands
use the cluster in the default folder unless they are told of another. Each
replica serves Redis clients at its port plus 79, and HTTP at its port plus 80.`,
		Args: cobra.NoArgs,
	}
	l := newLayout(cmd, devDir())
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		t := &target{path: filepath.Join(l.dir, config.ClusterFile), timeout: devStartTimeout}
		if _, err = os.Stat(t.path); errors.Is(err, fs.ErrNotExist) {
			if _, err := l.create(replica.Format); err != nil {
				return err
			}
		} else {
			cmd.Flags().Visit(func(f *pflag.Flag) {
				if f.Name != "dir" {
					fmt.Fprintf(cmd.ErrOrStderr(), "--%s has no effect: the cluster in %s exists already\n", f.Name, l.dir)
				}
			})
		}
		if err := t.load(); err != nil {
			return err
		}
		d := &devCluster{target: t, dir: l.dir, out: cmd.OutOrStdout(), log: cmd.ErrOrStderr(), pids: map[uint16]int{}}
		return d.run(cmd.Context())
	}
	return cmd
}

// devCluster supervises the replicas of one folder. It restarts none, so that
// people can kill one and watch the others take over.
type devCluster struct {
	target   *target
	dir      string
	out, log io.Writer
	pids     map[uint16]int
}

func (d *devCluster) run(parent context.Context) error {
	if err := d.checkIdle(); err != nil {
		return err
	}
	// Children get SIGTERM when the thread that started them ends, even by kill -9.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	var children sync.WaitGroup
	defer children.Wait()
	ctx, stop := context.WithCancel(parent)
	defer stop()
	starting, failStart := context.WithCancelCause(ctx)
	defer failStart(nil)

	for _, m := range d.target.cluster.Members.List {
		wait, err := d.start(ctx, m)
		if err != nil {
			return err
		}
		children.Go(func() {
			if state := wait(); ctx.Err() == nil {
				fmt.Fprintf(d.log, "replica %d has ended (%s); to start it again: eyewall serve --dir %s %s\n",
					m.ID, state, shellWord(config.ReplicaDir(d.dir, m.ID)), strings.Join(devPortFlags(m), " "))
				failStart(fmt.Errorf("replica %d could not start; see its message above", m.ID))
			}
		})
	}
	err := d.awaitReady(starting)
	switch {
	case parent.Err() != nil:
		return nil
	case err != nil && starting.Err() != nil:
		return context.Cause(starting)
	case err != nil:
		return err
	}
	d.greet()
	children.Wait()
	if parent.Err() == nil {
		return errors.New("every replica has ended")
	}
	return nil
}

// checkIdle refuses a cluster that is running, whose replicas awaitReady would take for dev's own.
func (d *devCluster) checkIdle() error {
	for _, m := range d.target.cluster.Members.List {
		lock, err := oshost.Lock(config.ReplicaDir(d.dir, m.ID))
		if err == nil {
			err = lock.Close()
		}
		if err != nil {
			return folderError(err)
		}
	}
	return nil
}

// awaitReady waits for a leader and for every replica, so that one that cannot start is noticed.
func (d *devCluster) awaitReady(ctx context.Context) error {
	op := d.target.operator()
	defer op.close()
	return op.retry(ctx, func(ctx context.Context) error {
		s := op.survey(ctx)
		_, err := s.leader()
		return errors.Join(err, s.down())
	})
}

func (d *devCluster) start(ctx context.Context, m wire.Member) (wait func() *os.ProcessState, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, self, append([]string{"serve", "--dir", config.ReplicaDir(d.dir, m.ID)}, devPortFlags(m)...)...)
	// A group of its own, so that a replica ends on Ctrl-C only once dev expects it to.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = devStopTimeout
	output, err := cmd.StderrPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	d.pids[m.ID] = cmd.Process.Pid
	return func() *os.ProcessState {
		for lines := bufio.NewReader(output); ; {
			line, _, err := lines.ReadLine()
			if err != nil {
				break
			}
			fmt.Fprintf(d.log, "[%d] %s\n", m.ID, line)
		}
		_ = cmd.Wait() // the outcome is in ProcessState
		return cmd.ProcessState
	}, nil
}

// devPort is always on loopback, wherever the member is.
func devPort(m wire.Member, offset int) (ip, port string) {
	ip = "127.0.0.1"
	if m.Addr.Addr().IsLoopback() {
		ip = m.Addr.Addr().String()
	}
	return ip, strconv.Itoa(int(m.Addr.Port()) + offset)
}

func devAddr(m wire.Member, offset int) string { return net.JoinHostPort(devPort(m, offset)) }

func devPortFlags(m wire.Member) []string {
	return []string{"--resp", devAddr(m, devRESPOffset), "--http", devAddr(m, devHTTPOffset)}
}

func (d *devCluster) greet() {
	self := shellWord(os.Args[0])
	text := fmt.Sprintf("\nEyewall is serving from %s\n", d.dir)
	for _, m := range d.target.cluster.Members.List {
		text += fmt.Sprintf("  replica %d: %s, pid %d, Redis %s, HTTP %s\n",
			m.ID, m.Addr, d.pids[m.ID], devAddr(m, devRESPOffset), devAddr(m, devHTTPOffset))
	}
	first := d.target.cluster.Members.List[0]
	text += "\nStatus page: http://" + devAddr(first, devHTTPOffset) + "/\n"
	text += "\nIn another terminal, try:\n"
	if d.dir != devDir() || os.Getenv(clusterVariable) != "" {
		text += "  " + exportLine(d.dir) + "\n"
	}
	for _, args := range []string{"put greeting hello", "get greeting", "status"} {
		text += "  " + self + " " + args + "\n"
	}
	ip, port := devPort(first, devRESPOffset)
	text += "  redis-cli -h " + ip + " -p " + port + " get greeting\n"
	fmt.Fprint(d.out, text, "\nCtrl-C stops the cluster and keeps its data.\n\n")
}
