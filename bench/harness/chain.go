package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/core/status"
)

// The queue is deep enough for all that the client keeps in flight, so that neither side loses a datagram.
const (
	linkShape     = "rate 100mbit burst 64kb latency 200ms"
	chainInFlight = 256
)

func chainAgainstStar(l *lab) error {
	l.note("Each of five replicas has a network namespace, whose link sends as \"tc tbf %s\" lets it. The client's is not limited. "+
		"A run is timed from the client's start until all five have executed what it sent.", linkShape)
	links, err := l.limitLinks(5)
	defer links.remove()
	if err != nil {
		return err
	}
	c := l.cluster(cluster{durability: memory, replicas: 5, place: links.place})
	defer c.stop()
	return c.withoutElection("elections while those links are full", func() error {
		medians, err := l.alternate(pace{l.target.rounds, 2 * l.target.duration}, c.fannedOut("chain"), c.fannedOut("star"))
		if err == nil {
			l.verdict(goal{ratio: 3}.judge(l.found.Title, "a star", medians[0], medians[1]))
		}
		return err
	})
}

// fannedOut replicates 1 KiB with a fan-out. A quorum's pace would flatter a side that leaves followers behind.
func (c *cluster) fannedOut(fanOut string) trial {
	t := c.trial(fanOut, chainInFlight, "--workload replicate --size 1024")
	load := t.run
	t.run = func(duration time.Duration) (report.Sample, error) {
		if _, err := c.command("set", "fan-out", fanOut); err != nil {
			return report.Sample{}, err
		}
		before, err := c.awaitEqual(func(leader *status.Replica) bool {
			if ch := leader.Chain; ch != nil {
				return fanOut == "chain" && len(ch.Order) == c.replicas && len(ch.Bypassed) == 0
			}
			return fanOut == "star"
		})
		if err != nil {
			return report.Sample{}, err
		}
		start := time.Now()
		sample, err := load(duration)
		if err != nil {
			return sample, err
		}
		after, err := c.awaitEqual(func(*status.Replica) bool { return true })
		sample.OpsPerSec = float64(after-before) / time.Since(start).Seconds()
		return sample, err
	}
	return t
}

// awaitEqual waits until the leader is ready and every replica has executed all that it has, and returns how many payloads that is.
func (c *cluster) awaitEqual(ready func(leader *status.Replica) bool) (replicated uint64, err error) {
	err = c.servers.await(c.lab.ctx, "all replicas to catch up", func() bool {
		s, err := c.status()
		i := slices.IndexFunc(s.Replicas, func(r status.Replica) bool { return r.Serving })
		if err != nil || i < 0 || !ready(&s.Replicas[i]) {
			return false
		}
		leader := &s.Replicas[i]
		replicated = leader.Executed.Replicates
		return !slices.ContainsFunc(s.Replicas, func(r status.Replica) bool {
			return r.Executed.Replicates != replicated || !slices.EqualFunc(r.Logs, leader.Logs, func(own, led status.Log) bool { return own.Applied >= led.Last })
		})
	})
	return replicated, err
}

// limitedLinks is some network namespaces on a bridge in the harness's own. A process holds each, so none can outlive it.
type limitedLinks struct {
	lab     *lab
	holders group
	bridged bool
}

const bridge = "limited"

func limitedIP(host int) string { return fmt.Sprint("10.79.0.", host) }

func (l *lab) limitLinks(hosts int) (*limitedLinks, error) {
	n := &limitedLinks{lab: l}
	if os.Getenv("EYEWALL_IN_NAMESPACE") == "" {
		return n, errors.New("it adds network devices, and so runs only in the namespace of scripts/bench.sh")
	}
	if err := n.run(nil, "ip link add "+bridge+" up type bridge"); err != nil {
		return n, err
	}
	n.bridged = true
	err := n.run(nil, fmt.Sprintf("ip addr add %s/24 dev %s", limitedIP(254), bridge))
	for id := 1; id <= hosts && err == nil; id++ {
		err = n.add(id)
	}
	return n, err
}

func (n *limitedLinks) add(id int) error {
	p, err := spawn(n.lab.ctx, nil, "unshare", "--net", "sh", "-c", "echo ready && exec sleep infinity")
	if err != nil {
		return err
	}
	n.holders = append(n.holders, p)
	if err := n.holders.await(n.lab.ctx, "a network namespace", func() bool { return p.stdout.String() != "" }); err != nil {
		return err
	}
	if err := n.run(nil, fmt.Sprintf("ip link add %[1]s%[2]d up master %[1]s type veth peer name eth0 netns %[3]d", bridge, id, p.cmd.Process.Pid)); err != nil {
		return err
	}
	ip, enter := n.place(id)
	return n.run(enter, "ip link set lo up", "ip link set eth0 up", "ip addr add "+ip+"/24 dev eth0", "tc qdisc add dev eth0 root tbf "+linkShape)
}

func (n *limitedLinks) place(id int) (ip string, prefix []string) {
	return limitedIP(id), []string{"nsenter", "--net", "--target", strconv.Itoa(n.holders[id-1].cmd.Process.Pid)}
}

func (n *limitedLinks) run(prefix []string, commands ...string) error {
	for _, command := range commands {
		if _, err := output(n.lab.ctx, slices.Concat(prefix, strings.Fields(command))...); err != nil {
			return err
		}
	}
	return nil
}

func (n *limitedLinks) remove() {
	if n.holders.stop(); n.bridged {
		if err := n.run(nil, "ip link delete "+bridge); err != nil {
			n.lab.note("The bridge could not be removed: %v", err)
		}
	}
}
