package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/front/bench"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	warmConnections = 50
	// A hit rate is taken over windowReads, which puts its error near half a percent.
	windowReads = 3000
	// The first cache runs for coldReads, or for longestRun on a busy machine. Its hit rate at the end is
	// what the others must get back to.
	coldReads, longestRun = 500_000, 30 * time.Second
)

// hitRate is that of a window of reads, whose middle is at some time after the process was started.
type hitRate struct {
	at   time.Duration
	rate float64
	// reads counts all so far.
	reads int
}

func warmRestart(l *lab) error {
	l.note("%d connections read YCSB C's 100,000 keys of 1,000 bytes, with no pipeline. A cold cache serves %d reads, and is killed. "+
		"It is then started again on its folder, once for each round. Times are from the start of the process, "+
		"to the middle of the first %d reads in a row that hit at 90%% of the cold run's last rate.", warmConnections, coldReads, windowReads)
	c := l.cluster(cluster{durability: disk})
	if err := c.loadYCSB(); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(l.disk, "cache")
	if err != nil {
		return err
	}
	defer remove(dir)
	cold, err := c.watchCache(dir, func(r hitRate) bool { return r.reads >= coldReads || r.at >= longestRun })
	if err != nil {
		return err
	}
	var before float64
	last := cold[len(cold)-max(len(cold)/20, 1):]
	for _, r := range last {
		before += r.rate / float64(len(last))
	}
	recovered := func(r hitRate) bool { return r.rate >= 0.9*before }
	var times []time.Duration
	for range l.target.rounds {
		warm, err := c.watchCache(dir, func(r hitRate) bool { return recovered(r) || r.at >= longestRun })
		if err != nil {
			return err
		}
		times = append(times, warm[len(warm)-1].at.Round(time.Millisecond))
	}
	slices.Sort(times)
	l.note("After %d reads the hit rate had reached %.1f%%. The restarts took %v.", cold[len(cold)-1].reads, 100*before, times)
	l.verdict(atMost(0.1).judge(l.found.Title, "a cold cache", " s", times[len(times)/2].Seconds(), cold[slices.IndexFunc(cold, recovered)].at.Seconds()))
	return nil
}

// watchCache starts a cache, and loads it until a hit rate is the last that is wanted. It then kills it.
func (c *cluster) watchCache(dir string, last func(hitRate) bool) (rates []hitRate, err error) {
	ctx, cancel := context.WithTimeout(c.lab.ctx, longestRun+patience)
	defer cancel()
	port, keys, began := c.lab.ports(), bench.NewPopularKeys(ycsbKeys), time.Now()
	p, err := c.spawnCache(port, "--dir", dir)
	if err != nil {
		return nil, err
	}
	var readers sync.WaitGroup
	defer readers.Wait()
	defer group{p}.stop() // which ends the readers
	info, err := dialRedis(ctx, p, port)
	if err != nil {
		return nil, err
	}
	defer info.Close()
	failures := make(chan error, warmConnections)
	for range warmConnections {
		readers.Go(func() { failures <- readKeys(ctx, p, port, keys) })
	}
	var hits, reads int
	opened := time.Since(began)
	for len(rates) == 0 || !last(rates[len(rates)-1]) {
		if len(failures) > 0 {
			return nil, <-failures
		}
		if !wait.For(ctx, 5*time.Millisecond) {
			return nil, ctx.Err()
		}
		h, misses, err := info.keyspace()
		if err != nil {
			return nil, err
		}
		if n := h + misses - reads; n >= windowReads {
			closed := time.Since(began)
			rates = append(rates, hitRate{(opened + closed) / 2, float64(h-hits) / float64(n), h + misses})
			hits, reads, opened = h, h+misses, closed
		}
	}
	return rates, nil
}

func readKeys(ctx context.Context, p *process, port int, keys bench.PopularKeys) error {
	conn, err := dialRedis(ctx, p, port)
	if err != nil {
		return err
	}
	defer conn.Close()
	for {
		if _, err := conn.ask("GET " + string(keys.Next())); err != nil {
			return err
		}
	}
}

type redisConn struct {
	net.Conn
	in *bufio.Reader
}

// dialRedis tries until a process listens.
func dialRedis(ctx context.Context, p *process, port int) (*redisConn, error) {
	for !p.exited() {
		if conn, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			return &redisConn{conn, bufio.NewReader(conn)}, nil
		}
		if !wait.For(ctx, time.Millisecond) {
			return nil, ctx.Err()
		}
	}
	return nil, p.obituary()
}

// ask sends a command whose answer is a short string. That is valid until the next.
func (c *redisConn) ask(command string) ([]byte, error) {
	if _, err := c.Write([]byte(command + "\r\n")); err != nil {
		return nil, err
	}
	header, err := c.in.ReadString('\n')
	if err != nil {
		return nil, err
	}
	size, err := strconv.Atoi(strings.Trim(header, "$\r\n"))
	if err != nil || size < 0 {
		return nil, fmt.Errorf("%s was answered with %q", command, header)
	}
	answer, err := c.in.Peek(size + len("\r\n"))
	if err == nil {
		_, err = c.in.Discard(len(answer))
	}
	return answer, err
}

var keyspaceCounts = regexp.MustCompile(`keyspace_hits:(\d+)\s+keyspace_misses:(\d+)`)

func (c *redisConn) keyspace() (hits, misses int, err error) {
	text, err := c.ask("INFO stats")
	if err != nil {
		return 0, 0, err
	}
	found := keyspaceCounts.FindStringSubmatch(string(text))
	if found == nil {
		return 0, 0, errors.New("INFO has no keyspace_hits and keyspace_misses")
	}
	_, err = fmt.Sscan(found[1]+" "+found[2], &hits, &misses)
	return hits, misses, err
}
