package rig

import (
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
)

// Options describe a cluster. The zero value is init's default, on free ports.
type Options struct {
	Replicas, Logs int
	Durability     string
	// Members are values for --member, in place of loopback addresses.
	Members []string
	// InitArgs are further flags for init.
	InitArgs []string
	// Tuning holds lines for each replica's [tuning] table, such as `arena = "8MiB"`.
	Tuning []string
	// ServeArgs gives further flags for a replica's serve.
	ServeArgs func(id int) []string
	// Prefix gives a command that execs the rest of its line, such as "ip netns
	// exec NAME", for a replica or, with id 0, for the other commands.
	Prefix func(id int) []string
}

// Cluster is a cluster's folder and its replicas' processes. It is safe for concurrent use.
type Cluster struct {
	// Dir holds cluster.toml, and File is that file.
	Dir, File string
	// BasePort starts the cluster's block of ports; see Ports.
	BasePort int

	t       testing.TB
	options Options
	binary  string

	mu      sync.Mutex
	running map[int]*Process
	logs    map[int]*buffer
}

// New reserves a folder and ports, for a test that makes the cluster itself.
func New(t testing.TB, o Options) *Cluster {
	t.Helper()
	root := t.TempDir()
	c := &Cluster{
		Dir: filepath.Join(root, "cluster"), t: t, options: o, binary: filepath.Join(root, "eyewall"),
		running: map[int]*Process{}, logs: map[int]*buffer{},
	}
	// A link keeps this build for restarts, even if the checkout is built again.
	if os.Link(Binary(t), c.binary) != nil {
		c.binary = Binary(t)
	}
	c.File, c.BasePort = filepath.Join(c.Dir, config.ClusterFile), Ports(t)
	t.Cleanup(c.cleanUp)
	return c
}

// Init makes a cluster and starts nothing.
func Init(t testing.TB, o Options) *Cluster {
	t.Helper()
	c := New(t, o)
	c.Must(append([]string{"init"}, c.InitFlags()...)...)
	return c
}

// Start makes a cluster, starts its replicas and waits until it serves.
func Start(t testing.TB, o Options) *Cluster {
	t.Helper()
	c := Init(t, o)
	c.StartAll()
	return c
}

// InitFlags returns the flags with which init, restore or recover makes this cluster.
func (c *Cluster) InitFlags() []string {
	o := c.options
	flags := []string{"--dir", c.Dir}
	add := func(name, value string) {
		if value != "" && value != "0" {
			flags = append(flags, name, value)
		}
	}
	add("--replicas", strconv.Itoa(o.Replicas))
	add("--logs", strconv.Itoa(o.Logs))
	add("--durability", o.Durability)
	for _, m := range o.Members {
		add("--member", m)
	}
	if len(o.Members) == 0 {
		add("--base-port", strconv.Itoa(c.BasePort))
	}
	return append(flags, o.InitArgs...)
}

// ReplicaDir returns a replica's folder.
func (c *Cluster) ReplicaDir(id int) string { return config.ReplicaDir(c.Dir, uint16(id)) }

// Addr returns the loopback address of a replica, from 1 to 8, whether it exists yet or not.
func (c *Cluster) Addr(id int) string { return c.addr(id, 0) }

// SpareAddr returns a replica's n-th free loopback address, n < 50, for --http and the like.
func (c *Cluster) SpareAddr(id, n int) string { return c.addr(id, 50+n) }

func (c *Cluster) addr(id, offset int) string {
	return fmt.Sprintf("127.0.0.1:%d", c.BasePort+(id-1)*config.PortsPerReplica+offset)
}

// IDs returns the members that cluster.toml lists.
func (c *Cluster) IDs() []int {
	c.t.Helper()
	cluster, err := config.LoadCluster(c.File)
	if err != nil {
		c.t.Fatal(err)
	}
	var ids []int
	for _, m := range cluster.Members.List {
		ids = append(ids, int(m.ID))
	}
	return ids
}

// StartAll starts the members that are not running, and waits until all are up and one leads.
func (c *Cluster) StartAll() {
	c.t.Helper()
	for _, id := range c.IDs() {
		if !c.Running(id) {
			c.Start(id)
		}
	}
	if c.statusWith(c.IDs()...).Leader == 0 {
		c.WaitLeader()
	}
}

// Start starts a replica and does not wait for it.
func (c *Cluster) Start(id int, args ...string) {
	c.t.Helper()
	if c.Running(id) {
		c.t.Fatalf("replica %d is already running", id)
	}
	c.tune(id)
	if c.options.ServeArgs != nil {
		args = append(c.options.ServeArgs(id), args...)
	}
	cmd := c.command(id, append([]string{"serve", "--dir", c.ReplicaDir(id)}, args...))
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.logs[id] == nil {
		c.logs[id] = new(buffer)
	}
	fmt.Fprintln(c.logs[id], "--- started")
	cmd.Stdout, cmd.Stderr = c.logs[id], c.logs[id]
	c.running[id] = spawn(c.t, cmd)
}

// tune adds Options.Tuning to a replica.toml that lacks it.
func (c *Cluster) tune(id int) {
	c.t.Helper()
	const table = "\n[tuning]\n"
	tuned := table + strings.Join(c.options.Tuning, "\n") + "\n"
	path := filepath.Join(c.ReplicaDir(id), config.ReplicaFile)
	text, err := os.ReadFile(path)
	if err != nil || len(c.options.Tuning) == 0 || strings.Contains(string(text), tuned) {
		return // serve reports a missing file
	}
	if err := os.WriteFile(path, []byte(strings.Replace(string(text), table, tuned, 1)), 0o600); err != nil {
		c.t.Fatal(err)
	}
}

// Process returns a replica's latest process, or nil if it never ran.
func (c *Cluster) Process(id int) *Process {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.running[id]
}

// Running reports whether a replica's process exists.
func (c *Cluster) Running(id int) bool {
	p := c.Process(id)
	return p != nil && !p.Exited()
}

// Kill is kill -9 of the replicas, all at once.
func (c *Cluster) Kill(ids ...int) {
	for _, id := range ids {
		c.Process(id).Signal(syscall.SIGKILL)
	}
	for _, id := range ids {
		c.Process(id).Kill()
	}
}

// Stop sends SIGTERM to each replica in turn, and fails the test unless it exits cleanly.
func (c *Cluster) Stop(ids ...int) {
	c.t.Helper()
	for _, id := range ids {
		c.Process(id).Signal(syscall.SIGTERM)
		if code := c.Process(id).Wait().Code; code != 0 {
			c.t.Fatalf("replica %d exited with %d on SIGTERM", id, code)
		}
	}
}

// Pause freezes a replica.
func (c *Cluster) Pause(id int) { c.Process(id).Signal(syscall.SIGSTOP) }

// Resume thaws a replica.
func (c *Cluster) Resume(id int) { c.Process(id).Signal(syscall.SIGCONT) }

// Log returns what a replica has printed, over all its runs.
func (c *Cluster) Log(id int) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.logs[id] == nil {
		return ""
	}
	return c.logs[id].String()
}

func (c *Cluster) command(id int, args []string) *exec.Cmd {
	line := append([]string{c.binary}, args...)
	if c.options.Prefix != nil {
		line = slices.Concat(c.options.Prefix(id), line)
	}
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Env = append(os.Environ(), "EYEWALL_CLUSTER="+c.File)
	return cmd
}

// Command returns an eyewall command that is aimed at the cluster, for Spawn.
func (c *Cluster) Command(args ...string) *exec.Cmd { return c.command(0, args) }

// waiting lists the commands that wait for a cluster.
var waiting = strings.Fields("backup batch bench delete expire export flush get host import key leader log member persist put rocksdb scan scrub set shard status ttl upgrade verify")

// withTimeout adds a --timeout where one is lacking, as the default is too short for
// a starved machine. It is below Patience, so that the command can say why it gave up.
func withTimeout(args []string) []string {
	timed := slices.ContainsFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "--timeout") })
	if timed || len(args) == 0 || !slices.Contains(waiting, args[0]) {
		return args
	}
	return append(slices.Clip(args), "--timeout="+(Patience*2/3).String())
}

// Run runs an eyewall command against the cluster, patiently unless it has a --timeout.
func (c *Cluster) Run(args ...string) Result {
	c.t.Helper()
	return c.RunInput(nil, args...)
}

// RunInput is Run with standard input.
func (c *Cluster) RunInput(stdin io.Reader, args ...string) Result {
	c.t.Helper()
	cmd := c.Command(withTimeout(args)...)
	cmd.Stdin = stdin
	return spawn(c.t, cmd).Wait()
}

// Watch is Run for a command whose answer is to be waited for.
func (c *Cluster) Watch(args ...string) Watch { return func() Result { return c.Run(args...) } }

// WaitOut runs a command that must fail with a code and a text once its timeout is over. That must also cover
// its work, so it starts short and grows. The command may never succeed.
func (c *Cluster) WaitOut(code int, text string, args ...string) {
	c.t.Helper()
	var r Result
	for timeout := time.Second / 2; timeout < Patience/4; timeout *= 2 {
		if r = c.Run(append(args, "--timeout", timeout.String())...); r.Code == 0 || r.is(code, []string{text}) {
			break
		}
	}
	r.Want(c.t, code, text)
}

// Must is Run for a command that has to succeed. It returns standard output.
func (c *Cluster) Must(args ...string) string {
	c.t.Helper()
	return c.Run(args...).Want(c.t, 0)
}

var crash = regexp.MustCompile(`\n(panic: |fatal error: |SIGSEGV|SIGABRT|SIGBUS|WARNING: DATA RACE)`)

// started returns the replicas that have ever run.
func (c *Cluster) started() []int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Sorted(maps.Keys(c.running))
}

func (c *Cluster) cleanUp() {
	ids := c.started()
	c.Kill(ids...)
	for _, id := range ids {
		if crash.MatchString(c.Log(id)) {
			c.t.Errorf("replica %d crashed", id)
		}
	}
	for _, id := range ids {
		log := c.Log(id)
		if at := crash.FindStringIndex(log); at != nil {
			log = log[:min(len(log), at[0]+3<<10)] // the rest is other goroutines
		}
		if c.t.Failed() {
			c.t.Logf("replica %d printed:\n%s", id, tail(log))
		}
	}
	// An arena on tmpfs lies outside the test's folder. It is found by name too,
	// because a test may have removed the link.
	links, _ := filepath.Glob(filepath.Join(c.Dir, "*", "nvm"))
	for _, link := range links {
		if arena, err := filepath.EvalSymlinks(link); err == nil {
			_ = os.Remove(arena)
		}
	}
	if cluster, err := config.LoadCluster(c.File); err == nil {
		arenas, _ := filepath.Glob("/dev/shm/eyewall-" + config.FormatID(cluster.ID) + "*")
		for _, arena := range arenas {
			_ = os.RemoveAll(arena)
		}
	}
}
