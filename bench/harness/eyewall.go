package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/status"
)

const (
	memory, disk = "memory", "disk"
	kernelUDP    = "kernel UDP"
	memif        = "DPDK net_memif"
	// memifClient is the client's host number; replicas have their ids.
	memifClient = 9
)

// cluster is an Eyewall cluster. It starts when it is first used, and ends with its experiment at the latest.
type cluster struct {
	lab        *lab
	durability string
	// replicas is 3, and logs the harness's, unless set.
	replicas, logs int
	witnesses      int
	dpdk, encrypt  bool
	// resp gives each replica a Redis port.
	resp bool
	// budget, unless 0, is RocksDB's memory.
	budget int64
	// tuning holds lines for replica.toml.
	tuning []string
	serve  []string
	// place, if set, gives a replica an address other than loopback, and a command that runs the rest of its line there.
	place func(id int) (ip string, prefix []string)
	// eyewall and client are the harness's commands, unless set.
	eyewall, client string

	dir     string
	port    int
	servers group
	// leader is the replica that led at the start.
	leader int
}

func (l *lab) cluster(c cluster) *cluster {
	c.lab, c.replicas, c.logs = l, cmp.Or(c.replicas, 3), cmp.Or(c.logs, l.logs)
	c.eyewall, c.client = cmp.Or(c.eyewall, l.eyewall), cmp.Or(c.client, l.client)
	if c.budget != 0 {
		c.tuning = append(c.tuning, fmt.Sprintf("rocksdb_memory = %q", config.FormatSize(c.budget)))
	}
	l.clusters = append(l.clusters, &c)
	return &c
}

func (c *cluster) file() string             { return filepath.Join(c.dir, config.ClusterFile) }
func (c *cluster) replicaDir(id int) string { return config.ReplicaDir(c.dir, uint16(id)) }

func (c *cluster) address(id int) string {
	if c.place != nil {
		ip, _ := c.place(id)
		return fmt.Sprint(ip, ":", c.port)
	}
	return fmt.Sprint("127.0.0.1:", c.port+(id-1)*config.PortsPerReplica)
}

func (c *cluster) respPort(id int) int { return c.port + id*config.PortsPerReplica - 1 }

func (c *cluster) driver() string {
	if c.dpdk {
		return memif
	}
	return kernelUDP
}

func memifIP(host int) string { return fmt.Sprint("10.77.0.", host) }

// dataplaneFlags gives a host a memif link to every other.
func (c *cluster) dataplaneFlags(host int) []string {
	if !c.dpdk {
		return nil
	}
	eal := "--no-pci --no-huge"
	for peer := 1; peer <= memifClient; peer++ {
		if peer == host || peer > c.replicas && peer != memifClient {
			continue
		}
		role := "server"
		if host > peer {
			role = "client"
		}
		eal += fmt.Sprintf(" --vdev net_memif%d,role=%s,socket=eyewall-%d-%d-%d", peer, role, c.port, min(host, peer), max(host, peer))
	}
	return []string{"--dataplane", "dpdk", "--eal", eal}
}

// create makes the cluster's folders.
func (c *cluster) create() (err error) {
	if c.dir, err = os.MkdirTemp(c.lab.disk, "eyewall"); err != nil {
		return err
	}
	c.port = c.lab.ports()
	line := []string{c.eyewall, "init", "--dir", c.dir, "--durability", c.durability, "--logs", strconv.Itoa(c.logs)}
	if c.witnesses > 0 {
		line = append(line, "--witnesses", strconv.Itoa(c.witnesses))
	}
	if c.encrypt {
		line = append(line, "--encrypt")
	}
	for id := 1; id <= c.replicas; id++ {
		member := c.address(id)
		if c.dpdk {
			member = fmt.Sprintf("%s:%d,control=%s", memifIP(id), c.port, member)
		}
		line = append(line, "--member", fmt.Sprint(id, "=", member))
	}
	if _, err := output(c.lab.ctx, line...); err != nil {
		return err
	}
	for id := 1; id <= c.replicas; id++ {
		const table = "\n[tuning]\n"
		path := filepath.Join(c.replicaDir(id), config.ReplicaFile)
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		before, after, found := strings.Cut(string(text), table)
		if !found {
			return fmt.Errorf("%s has no [tuning] table", path)
		}
		if err := os.WriteFile(path, []byte(before+table+strings.Join(c.tuning, "\n")+"\n"+after), 0o600); err != nil {
			return err
		}
	}
	return nil
}

// start returns once every replica is up and one serves.
func (c *cluster) start() error {
	if c.servers != nil {
		return nil
	}
	if err := c.create(); err != nil {
		return err
	}
	for id := 1; id <= c.replicas; id++ {
		if err := c.startHost(id); err != nil {
			return err
		}
	}
	err := c.servers.await(c.lab.ctx, "a leader", func() bool {
		s, err := c.status()
		c.leader = int(s.Leader)
		return err == nil && s.Leader != 0 && !slices.ContainsFunc(s.Replicas, func(r status.Replica) bool { return r.Leader != s.Leader })
	})
	c.servers.settle(c.lab.ctx, time.Second)
	return err
}

func (c *cluster) startHost(id int) error {
	line := []string{c.eyewall, "serve", "--dir", c.replicaDir(id)}
	if c.place != nil {
		_, prefix := c.place(id)
		line = append(prefix, line...)
	}
	if c.resp {
		line = append(line, "--resp", strconv.Itoa(c.respPort(id)))
	}
	p, err := spawn(c.lab.ctx, nil, slices.Concat(line, c.dataplaneFlags(id), strings.Fields(c.lab.serveFlags), c.serve)...)
	if err == nil {
		c.servers = append(c.servers, p)
	}
	return err
}

func (c *cluster) stop() {
	if c.dir == "" {
		return
	}
	c.servers.stop()
	for id := 1; id <= max(c.replicas, len(c.servers)); id++ {
		if arena, err := os.Readlink(filepath.Join(c.replicaDir(id), "nvm")); err == nil {
			remove(arena)
		}
	}
	remove(c.dir)
	c.dir, c.servers = "", nil
}

type clusterStatus struct {
	Leader   uint16           `json:"leader"`
	Replicas []status.Replica `json:"replicas"`
}

func (c *cluster) status() (clusterStatus, error) {
	text, err := output(c.lab.ctx, c.eyewall, "status", "--json", "--cluster", c.file())
	if err != nil {
		return clusterStatus{}, err
	}
	return decode[clusterStatus](text)
}

// terms adds up the logs' terms, so that any election raises it.
func (c *cluster) terms() (sum uint64, err error) {
	if err := c.start(); err != nil {
		return 0, err
	}
	s, err := c.status()
	for _, r := range s.Replicas {
		if !r.Up {
			return 0, fmt.Errorf("replica %d does not answer: %s", r.ID, r.Problem)
		}
		var own uint64
		for _, log := range r.Logs {
			own += log.Term
		}
		sum = max(sum, own)
	}
	return sum, err
}

// bench returns an "eyewall bench" that is aimed at the running cluster.
func (c *cluster) bench(duration time.Duration, inFlight int, flags string) generator {
	line := []string{c.client, "bench", "--json", "--cluster", c.file()}
	if c.dpdk {
		line = append(line, "--local-addr", memifIP(memifClient))
	}
	line = slices.Concat(line, c.dataplaneFlags(memifClient), loadFlags(duration, inFlight), strings.Fields(flags))
	return generator{line: line, profile: c.profiler(fmt.Sprint(flags, " x", inFlight))}
}

// command runs a short command of Eyewall's on the cluster.
func (c *cluster) command(args ...string) (string, error) {
	return output(c.lab.ctx, slices.Concat([]string{c.eyewall}, args, []string{"--cluster", c.file(), "--timeout", patience.String()})...)
}

// trial loads the cluster from a process of its own. No operation may fail.
func (c *cluster) trial(name string, inFlight int, flags string) trial {
	return trial{
		name: fmt.Sprintf("%s, %d in flight", name, inFlight), durability: c.durability, driver: c.driver(),
		run: func(duration time.Duration) (report.Sample, error) {
			if err := c.start(); err != nil {
				return report.Sample{}, err
			}
			s, err := c.lab.observe(c.servers, duration, c.bench(duration, inFlight, flags))
			// One stall, or one deep queue, can outlast a short run.
			if longer := 2 * time.Second; errors.Is(err, errSilent) && s.Errors == 0 && duration < longer {
				c.lab.note("%s, %d in flight: nothing was acknowledged in a run of %v, so it was repeated for %v.", name, inFlight, duration, longer)
				s, err = c.lab.observe(c.servers, longer, c.bench(longer, inFlight, flags))
			}
			return faultless(s, err)
		},
	}
}

func faultless(s report.Sample, err error) (report.Sample, error) {
	if err == nil && s.Errors > 0 {
		err = fmt.Errorf("%d operations failed", s.Errors)
	}
	return s, err
}

// afresh gives each run an empty store, as db_bench and etcd have.
func (c *cluster) afresh(t trial) trial { return then(t, c.stop) }

// then has each of a trial's runs end with a call.
func then(t trial, after func()) trial {
	run := t.run
	t.run = func(duration time.Duration) (report.Sample, error) {
		defer after()
		return run(duration)
	}
	return t
}

// embedded puts from inside the process of a cluster's only replica.
func (l *lab) embedded(name string, inFlight, size int) trial {
	c := l.cluster(cluster{durability: memory, replicas: 1})
	return c.afresh(trial{
		name: fmt.Sprintf("%s, %d in flight", name, inFlight), durability: memory, driver: kernelUDP + ", one process",
		run: func(duration time.Duration) (report.Sample, error) {
			if err := c.create(); err != nil {
				return report.Sample{}, err
			}
			line := []string{l.tool("embedded"), "--dir", c.replicaDir(1), "--size", strconv.Itoa(size)}
			return faultless(l.observe(nil, duration, generator{line: append(line, loadFlags(duration, inFlight)...)}))
		},
	})
}
