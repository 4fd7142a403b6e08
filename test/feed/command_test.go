package feed_test

import (
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestTheCommandPrintsEveryKindOfChange(t *testing.T) {
	c := start(t, rig.Options{Replicas: 1, Durability: "memory"})
	c.Run("watch").Want(t, 2, "set feed")
	c.Run("set", "feed", "10ms").Want(t, 2, "from 1s")
	c.Must("put", "a/1", "old")
	c.Must("put", "b", "old")
	c.Run("set", "feed", "90m").Want(t, 0, "1h30m")
	untilNow(t, c).want(t)

	snapshot := untilNow(t, c, "--snapshot").want(t,
		`{"key":"a/1","value":"old","snapshot":true,"more":true}`, `{"key":"b","value":"old","snapshot":true}`)
	c.RunInput(strings.NewReader(`{"key":"a/2","increment":7}
{"key_base64":"/w==","value":""}
{"key":"a/1","delete":true}
`), "batch", "-").Want(t, 0)
	c.RunInput(strings.NewReader(`{"from":"a/2","to":"","delete":true}`), "batch", "-").Want(t, 0)
	c.Must("put", "a/3", "brief", "--ttl", "1ms")
	rig.Eventually(t, "the expiry to be in the feed", func() bool { return len(untilNow(t, c, "--from", snapshot.tokens[1]).changes) == 6 })

	expiry := []string{`{"key":"a/3","value":"brief"}`, `{"key":"a/3","delete":true,"expired":true}`}
	all := untilNow(t, c, "--from", snapshot.tokens[1]).want(t, slices.Concat([]string{
		`{"key":"a/2","value":"7","more":true}`, `{"key_base64":"/w==","value":"","more":true}`, `{"key":"a/1","delete":true}`,
		`{"from":"a/2","to":"","delete":true}`,
	}, expiry)...)
	if _, err := time.Parse(time.RFC3339Nano, all.times[0]); err != nil || all.times[0] != all.times[2] || !slices.IsSorted(all.times) {
		t.Errorf("the times are %q (%v)", all.times, err)
	}
	for i, token := range all.tokens {
		untilNow(t, c, "--from", token).want(t, all.changes[i+1:]...)
	}
	untilNow(t, c, "--from", all.tokens[0], "--prefix", "a/").want(t,
		slices.Concat([]string{`{"key":"a/1","delete":true}`, `{"from":"a/2","to":"a0","delete":true}`}, expiry)...)

	for text, args := range map[string][]string{
		"middle of a snapshot": {"--from", snapshot.tokens[0]},
		"not all of one":       {"--from", all.tokens[0][:20]},
		"is empty":             {"--from", ""},
		"snapshot":             {"--from", all.tokens[0], "--snapshot"},
		"16 KiB":               {"--prefix", strings.Repeat("p", 20_000)},
	} {
		c.Run(append([]string{"watch"}, args...)...).Want(t, 2, text)
	}
	other := rig.Start(t, rig.Options{Replicas: 1, Durability: "memory"})
	other.Run("watch", "--from", all.tokens[0]).Want(t, 2, "another cluster")
}

func TestATokenThatIsTooOldGetsAnError(t *testing.T) {
	var c *rig.Cluster
	t.Parallel()
	c = rig.Init(t, rig.Options{Replicas: 1, Durability: "memory", ServeArgs: func(id int) []string { return []string{"--http", c.SpareAddr(id, 0)} }})
	c.StartAll()
	c.Must("put", "k", "0")
	c.Must("set", "feed", "1h")
	token := untilNow(t, c, "--snapshot").tokens[0]
	c.Must("put", "k", "1")
	c.Watch("status").Want(t, 0, "Feed: changes are kept for 1h0m0s; the oldest is")
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+c.SpareAddr(1, 0)+"/metrics", nil)
	must(t, err)
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	if metrics, err := io.ReadAll(response.Body); err != nil || !strings.Contains(string(metrics), "\neyewall_feed_rows_total 1\n") {
		t.Errorf("the metrics do not count the row (%v):\n%s", err, metrics)
	}

	c.Must("set", "feed", "1s")
	c.Watch("status").Want(t, 0, "there are none")
	c.Run("watch", "--from", token).Want(t, 1, "too old", "--snapshot")

	c.Must("set", "feed", "1h")
	token = untilNow(t, c, "--snapshot").tokens[0]
	c.Must("set", "feed", "off")
	c.Must("put", "k", "2")
	c.Must("set", "feed", "1h")
	c.Run("watch", "--from", token).Want(t, 1, "too old")
}

func TestTheCommandWatchesThroughAnOutageWithAReadOnlyKey(t *testing.T) {
	c := start(t, rig.Options{Durability: "disk"})
	c.Must("shard", "split", "m")
	c.Must("set", "feed", "1h")
	c.Must("put", "a", "0")
	c.Must("key", "rotate", "read-only")
	reader := filepath.Join(c.Dir, config.ReadOnlyDir, config.ClusterFile)

	p := rig.Spawn(t, c.Command("watch", "--snapshot", "--cluster", reader))
	printed := func(n int) {
		t.Helper()
		rig.Eventually(t, "the change to be printed", func() bool {
			stdout, _ := p.Output()
			return strings.Count(stdout, "\n") >= n || p.Exited()
		})
	}
	printed(1)
	c.Must("put", "x", "1")
	printed(2)
	c.Kill(c.IDs()...)
	c.StartAll()
	c.RunInput(strings.NewReader(`{"key":"a","value":"2"}`+"\n"+`{"key":"x","value":"2"}`), "batch", "-").Want(t, 0)
	printed(4)
	p.Signal(syscall.SIGINT)
	r := p.Wait()
	r.Want(t, 0)
	parseLines(t, r.Stdout).want(t, `{"key":"a","value":"0","snapshot":true}`, `{"key":"x","value":"1"}`, `{"key":"a","value":"2","more":true}`, `{"key":"x","value":"2"}`)
}
