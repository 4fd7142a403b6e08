package cli_test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/server/backup/history"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func alone() rig.Options {
	o := small("disk")
	o.Replicas = 1
	return o
}

func startFollower(t *testing.T, c *rig.Cluster, dir string, args ...string) *rig.Process {
	t.Helper()
	return rig.Spawn(t, c.Command(append([]string{"backup", dir, "--follow", "--timeout", "60s"}, args...)...))
}

// awaitCovered waits until a follower's last span is as wanted.
func awaitCovered(t *testing.T, p *rig.Process, dir string, wanted func(backup.Span) bool) (c backup.Coverage) {
	t.Helper()
	rig.Eventually(t, "the follower to come further", func() bool {
		if p.Exited() {
			t.Fatalf("the follower ended: %+v", p.Wait())
		}
		c, _ = backup.Covered(t.Context(), dir) // it fails until there is a base
		return len(c.Spans) > 0 && wanted(c.Spans[len(c.Spans)-1])
	})
	return c
}

func through(time uint64) func(backup.Span) bool {
	return func(s backup.Span) bool { return s.Through >= time }
}

func restoreCommand(t *testing.T, dir string, args ...string) (*rig.Cluster, rig.Result) {
	t.Helper()
	c := rig.New(t, alone())
	return c, c.Run(slices.Concat([]string{"restore", dir}, args, c.InitFlags())...)
}

func startRestored(t *testing.T, dir string, args ...string) *rig.Cluster {
	t.Helper()
	c, result := restoreCommand(t, dir, args...)
	result.Want(t, 0)
	c.StartAll()
	return c
}

// contents is all that a cluster held at a moment.
type contents struct {
	time    uint64
	keys    map[string]string
	streams map[string]client.StreamInfo
	records map[string][]string
}

func contentsOf(t *testing.T, conn *client.Client) contents {
	t.Helper()
	// A snapshot dies with the replicas that restart, so the tests take none while they kill.
	snapshot, at, err := inhouse.Extras(conn).FeedSnapshot(t.Context(), wire.Range{})
	check(t, err)
	defer snapshot.Close()
	c := contents{at.Resolved(), map[string]string{}, map[string]client.StreamInfo{}, map[string][]string{}}
	for pair, err := range snapshot.Scan(t.Context(), client.Range{}) {
		check(t, err)
		c.keys[string(pair.Key)] = string(pair.Value)
	}
	for info, err := range snapshot.Streams(t.Context(), "") {
		check(t, err)
		c.streams[info.Name] = info
		for record, err := range conn.Stream(info.Name).Via(snapshot.Reader).Read(t.Context(), info.First) {
			check(t, err)
			c.records[info.Name] = append(c.records[info.Name], string(record.Data))
		}
	}
	return c
}

func (c contents) mustEqual(t *testing.T, want contents) {
	t.Helper()
	if c.time = want.time; fmt.Sprint(c) != fmt.Sprint(want) {
		t.Fatalf("restored to %s, the cluster has\n%.3000s\nbut had\n%.3000s", history.FormatTime(want.time), fmt.Sprint(c), fmt.Sprint(want))
	}
}

// A teller moves money between accounts on both sides of "m". Each batch also adds the transfer to
// the teller's ledger, which is a stream.
var (
	accounts = []string{"alice", "bob", "carol", "xavier", "yves", "zoe"}
	ledgers  = []string{"east", "west"}
)

// startTellers returns a function that waits for more transfers, and one that ends them.
func startTellers(t *testing.T, conn *client.Client) (advance, stop func()) {
	var (
		made     atomic.Int64
		stopping atomic.Bool
		running  sync.WaitGroup
	)
	stop = func() {
		stopping.Store(true)
		running.Wait()
	}
	t.Cleanup(stop)
	for _, ledger := range ledgers {
		running.Go(func() {
			for ticks := time.Tick(rig.Pace); !stopping.Load(); made.Add(1) {
				<-ticks
				from, to, amount := accounts[rand.N(len(accounts))], accounts[rand.N(len(accounts))], 1+rand.Int64N(100)
				var b client.Batch
				b.Increment([]byte(from), -amount)
				b.Increment([]byte(to), amount)
				b.Append(conn.Stream(ledger), fmt.Append(nil, from, " ", to, " ", amount))
				if _, err := conn.Apply(t.Context(), &b); err != nil {
					if t.Context().Err() == nil {
						t.Errorf("a transfer failed: %v", err)
					}
					return
				}
			}
		})
	}
	return func() {
		t.Helper()
		want := made.Load() + rig.Scale[int64](10, 100)
		rig.Eventually(t, "more transfers", func() bool { return t.Failed() || made.Load() >= want })
	}, stop
}

// audit requires the balances to be what the ledgers add up to, and so to total nothing.
func (c contents) audit(t *testing.T) (transfers int) {
	t.Helper()
	balances := map[string]int{}
	for _, ledger := range ledgers {
		for _, record := range c.records[ledger] {
			var from, to string
			var amount int
			_, err := fmt.Sscan(record, &from, &to, &amount)
			check(t, err)
			balances[from] -= amount
			balances[to] += amount
			transfers++
		}
	}
	for _, account := range accounts {
		if got, _ := strconv.Atoi(c.keys[account]); got != balances[account] {
			t.Fatalf("the balances are %v, but %d transfers make them %v", c.keys, transfers, balances)
		}
	}
	return transfers
}

func TestRestoresToMomentsOfARunOfTransfers(t *testing.T) {
	t.Parallel()
	c, dir := rig.Start(t, small("disk")), filepath.Join(t.TempDir(), "backup")
	conn := connect(t, c)
	advance, stop := startTellers(t, conn)
	advance()
	follower := startFollower(t, c, dir)
	awaitCovered(t, follower, dir, through(1))
	var moments []contents
	note := func() {
		advance()
		moments = append(moments, contentsOf(t, conn))
		advance()
	}
	killFollower := func() { follower.Kill(); advance() }

	note()
	killFollower()
	c.Must("shard", "split", "m") // while it is away
	follower = startFollower(t, c, dir)
	note()
	leader := c.WaitLeader()
	c.Kill(leader)
	advance()
	c.Start(leader)
	c.Must("shard", "split", "x")
	c.Must("shard", "merge", "m")
	note()
	awaitCovered(t, follower, dir, through(moments[2].time))
	for range rig.Scale(1, 8) {
		killFollower()
		follower = startFollower(t, c, dir)
		advance()
	}
	stop()
	moments = append(moments, contentsOf(t, conn))
	if covered := awaitCovered(t, follower, dir, through(moments[3].time)); len(covered.Spans) != 1 {
		t.Fatalf("the backup has a gap: it covers %v", covered)
	}

	at := func(args ...string) contents {
		t.Helper()
		restored := startRestored(t, dir, args...)
		defer restored.Kill(1)
		return contentsOf(t, connect(t, restored))
	}
	for i, want := range moments[:3] {
		got := at("--until", history.FormatTime(want.time))
		got.mustEqual(t, want)
		got.audit(t)
		for range rig.Scale(i%2, 3) {
			next := moments[i+1]
			between := history.FormatTime(want.time + rand.N(next.time-want.time))
			if n := at("--until", between).audit(t); n < want.audit(t) || n > next.audit(t) {
				t.Fatalf("there were %d transfers at %s, and %d and %d around it", n, between, want.audit(t), next.audit(t))
			}
		}
	}

	// The latest moment needs no cluster, and comes from a base that has been folded.
	c.Run("backup", dir, "--prune-before", history.FormatTime(moments[1].time)).Want(t, 0, "now covers "+history.FormatTime(moments[1].time))
	c.Kill(1, 2, 3)
	follower.Kill()
	_, refusal := restoreCommand(t, dir, "--until", history.FormatTime(moments[0].time))
	refusal.Want(t, 2, "it covers "+history.FormatTime(moments[1].time))
	restored := startRestored(t, dir)
	contentsOf(t, connect(t, restored)).mustEqual(t, moments[3])
	awaitShards(t, restored, "x")
}

func TestAFollowerThatLostItsPlaceNamesTheGap(t *testing.T) {
	t.Parallel()
	c, dir := rig.Start(t, alone()), filepath.Join(t.TempDir(), "backup")
	c.Must("shard", "split", "m")
	c.Must("put", "zebra", "before")
	follower := startFollower(t, c, dir)
	awaitCovered(t, follower, dir, through(1))
	c.Must("set", "feed", "off")
	follower.Wait().Want(t, 2, "set feed")
	c.Run("backup", dir, "--follow").Want(t, 2, "set feed")
	c.Must("put", "zebra", "after")
	c.Must("set", "feed", "1h")

	c.Run("backup", dir).Want(t, 0, "NOT COVERED")
	covered, err := backup.Covered(t.Context(), dir)
	if check(t, err); len(covered.Spans) != 2 {
		t.Fatalf("it covers %v", covered)
	}
	_, refusal := restoreCommand(t, dir, "--until", history.FormatTime(covered.Spans[0].Through+1))
	refusal.Want(t, 2, "it covers "+covered.String())
	startRestored(t, dir, "--until", history.FormatTime(covered.Spans[0].Through)).Run("get", "zebra").Want(t, 0, "before")

	follower = startFollower(t, c, dir, "--keep", "100ms")
	rig.Eventually(t, "the old era to be pruned", func() bool {
		return len(awaitCovered(t, follower, dir, func(s backup.Span) bool { return s.From > covered.Spans[1].From }).Spans) == 1
	})
	startRestored(t, dir).Run("get", "zebra").Want(t, 0, "after")
}

func TestBadRequestsForAHistory(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for text, args := range map[string][]string{
		"RFC 3339":            {"restore", dir, "--dir", dir, "--until", "2026-12-21 09:00"},
		"either --until":      {"restore", dir, "--dir", dir, "--until", "2026-12-21 09:00:00+01:00", "--before", "2026-12-21t09:00:00z"},
		"needs --follow":      {"backup", dir, "--keep", "1h"},
		"above zero":          {"backup", dir, "--follow", "--keep", "0s"},
		"by itself":           {"backup", dir, "--follow", "--prune-before", "2026-12-21T09:00:00Z"},
		"not a usable backup": {"backup", dir, "--prune-before", "2026-12-21T09:00:00Z"},
	} {
		rig.Run(t, args...).Want(t, 2, text)
	}
}
