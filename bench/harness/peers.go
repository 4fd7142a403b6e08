package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
)

// The Go peers collect garbage a quarter as often as by default: memory for speed.
var lazyGC = []string{"GOGC=400"}

// peer returns a trial whose every run starts in an empty folder under root, and leaves nothing.
func (l *lab) peer(t trial, root string, run func(dir string, servers *group, duration time.Duration) (report.Sample, error)) trial {
	t.run = func(duration time.Duration) (report.Sample, error) {
		dir, err := os.MkdirTemp(root, "peer")
		if err != nil {
			return report.Sample{}, err
		}
		defer remove(dir)
		var servers group
		defer func() { servers.stop() }()
		return run(dir, &servers, duration)
	}
	return t
}

const dragonboatNote = "Dragonboat is three replica processes on loopback TCP, without TLS, snapshots or client sessions. " +
	"Its load is generated inside its leader's process, by one goroutine per shard that pipelines proposals, " +
	"so it pays for no client process and no hop to the leader. Eyewall pays for both, and authenticates every datagram."

type dragonboatSetting struct {
	store           string
	shards, workers int
	env             []string
}

func (l *lab) dragonboat(durability string, inFlight int, s dragonboatSetting) trial {
	t := trial{durability: "synced, disk", driver: "kernel TCP", name: fmt.Sprintf("Dragonboat (%s), %d in flight",
		strings.Join(append([]string{s.store, fmt.Sprint("shards=", s.shards), fmt.Sprint("workers=", s.workers)}, s.env...), " "), inFlight)}
	root := l.disk
	if durability == memory {
		root, t.durability = l.tmpfs, "synced, tmpfs"
	}
	return l.peer(t, root, func(dir string, followers *group, duration time.Duration) (report.Sample, error) {
		port := l.ports()
		replica := func(id string) []string {
			return []string{
				l.tool("dragonboat"), "--id", id, "--dir", filepath.Join(dir, id), "--base-port", strconv.Itoa(port),
				"--store", s.store, "--shards", strconv.Itoa(s.shards), "--workers", strconv.Itoa(s.workers),
			}
		}
		for _, id := range []string{"2", "3"} {
			p, err := spawn(l.ctx, s.env, replica(id)...)
			if err != nil {
				return report.Sample{}, err
			}
			*followers = append(*followers, p)
		}
		starting := func(p *process) bool { return !strings.Contains(p.stdout.String(), "ready") }
		if err := followers.await(l.ctx, "Dragonboat", func() bool { return !slices.ContainsFunc(*followers, starting) }); err != nil {
			return report.Sample{}, err
		}
		return l.observe(*followers, duration, generator{env: s.env, line: append(replica("1"), peerFlags(duration, inFlight)...)})
	})
}

// dragonboats returns the settings worth trying.
func (l *lab) dragonboats(durability string, inFlight int) (candidates []trial) {
	for _, store := range []string{"pebble", "tan"} {
		settings := []dragonboatSetting{{store, 1, 1, nil}, {store, 1, 1, lazyGC}}
		if inFlight > 1 {
			settings = append(settings, dragonboatSetting{store, 2, 2, lazyGC}, dragonboatSetting{store, 4, 1, lazyGC}, dragonboatSetting{store, 8, 4, lazyGC})
		}
		for _, s := range settings {
			candidates = append(candidates, l.dragonboat(durability, inFlight, s))
		}
	}
	return candidates
}

func (l *lab) etcd(connections, inFlight int, flags ...string) trial {
	t := trial{name: fmt.Sprintf("etcd (connections=%d %s), %d in flight", connections, lazyGC[0], inFlight), durability: "synced, disk", driver: "kernel TCP"}
	return l.peer(t, l.disk, func(dir string, members *group, duration time.Duration) (report.Sample, error) {
		port := l.ports()
		var peers, clients []string
		for i := range 3 {
			peers = append(peers, fmt.Sprintf("m%d=http://127.0.0.1:%d", i, port+i))
			clients = append(clients, fmt.Sprintf("127.0.0.1:%d", port+10+i))
		}
		for i := range 3 {
			name, peerURL, _ := strings.Cut(peers[i], "=")
			p, err := spawn(l.ctx, lazyGC, "etcd", "--name", name, "--data-dir", filepath.Join(dir, name),
				"--listen-peer-urls", peerURL, "--initial-advertise-peer-urls", peerURL, "--initial-cluster", strings.Join(peers, ","),
				"--listen-client-urls", "http://"+clients[i], "--advertise-client-urls", "http://"+clients[i],
				"--logger", "zap", "--log-level", "error", "--snapshot-count", "10000000")
			if err != nil {
				return report.Sample{}, err
			}
			*members = append(*members, p)
		}
		members.settle(l.ctx, time.Second) // so that starting is not charged to the puts
		line := []string{l.tool("etcd"), "--connections", strconv.Itoa(connections)}
		return l.observe(*members, duration, generator{env: lazyGC, line: slices.Concat(line, peerFlags(duration, inFlight), flags, clients)})
	})
}
