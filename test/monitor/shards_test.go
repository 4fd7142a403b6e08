package monitor_test

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func scrape(t *testing.T, c *rig.Cluster, host int) string {
	t.Helper()
	code, metrics := fetch(t, http.MethodGet, url(c, host, "/metrics"))
	problems, err := promlint.New(strings.NewReader(metrics)).Lint()
	if code != http.StatusOK || err != nil || len(problems) > 0 {
		t.Fatalf("status %d, %v, %v:\n%s", code, err, problems, metrics)
	}
	manual, err := os.ReadFile("../../docs/monitoring.md")
	check(t, err)
	for _, match := range regexp.MustCompile(`# TYPE eyewall_(\w+)`).FindAllStringSubmatch(metrics, -1) {
		if !strings.Contains(string(manual), "`"+match[1]+"`") {
			t.Fatalf("docs/monitoring.md lacks %s", match[1])
		}
	}
	return metrics
}

func TestShardsOnThePageAndInMetrics(t *testing.T) {
	t.Parallel()
	c := start(t)
	const markup = `<b class=planted>`
	keys := []string{markup, "f", "m", "s", "w"}
	for _, key := range keys {
		c.Must("shard", "split", key)
	}
	db, err := client.Open(t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience})
	check(t, err)
	defer db.Close()
	value := make([]byte, 2<<20)
	for _, key := range append(keys, "0") {
		_, _ = rand.Read(value)
		check(t, db.Put(t.Context(), []byte(key), value))
	}
	c.Must("flush")

	// The newcomer copies so slowly that its moves stay under way.
	c.Must("host", "add", c.Addr(4), "--zone", "rack-b", "--no-wait")
	restore := slowMoves(t, c, 4)
	c.Start(4)
	b := openBrowser(t, url(c, 1, "/"))
	b.await(`text("#state") == "Serving · 4 of 4 hosts up" && document.querySelectorAll("#shards tr").length == 6`)
	b.await(`document.querySelectorAll("#arcs g").length == 6 && document.querySelectorAll("#nodes circle").length == 4`)
	b.await(`document.querySelector("#arrows path") && document.querySelector("#arcs .learner") && /→ 4, .* copied/.test(text("#moves"))`)
	b.await(fmt.Sprintf(`text("#shards").includes(%q) && !document.querySelector(".planted") && text("#hosts").includes("rack-b")`, markup))
	b.screenshot("moving")
	c.Watch("status").Want(t, 0, "to 4")
	awaitCode(t, url(c, 4, "/readyz"), http.StatusOK)
	rig.Eventually(t, "the steward's metrics", func() bool {
		metrics := scrape(t, c, c.WaitLeader())
		return sum(metrics, "ring_shards") == 6 && sum(metrics, "ring_moves") > 0 && sum(metrics, `ring_hosts\{state="up"\}`) == 4
	})

	c.Kill(4)
	restore()
	c.Start(4)
	rig.Eventually(t, "the newcomer to take its share", func() bool { return c.Run("host", "add", c.Addr(4)).Code == 0 })
	shards := c.WaitShards("at rest", func(rig.Shard) bool { return true })
	b.await(`text("#moves") == "None" && !document.querySelector("#arrows path") && text("#problems") == ""`)
	rig.Eventually(t, "the page to count writes to the last shard", func() bool {
		check(t, db.Put(t.Context(), []byte("z"), nil))
		return b.holds(`parseInt(text("#operations")) > 0`)
	})
	rig.Eventually(t, "a leader and three replicas of each shard", func() bool {
		all := scrape(t, c, 1) + scrape(t, c, 2) + scrape(t, c, 3) + scrape(t, c, 4)
		return sum(all, "host_replicas") == 18 && sum(all, "ready") == 4 && !slices.ContainsFunc(shards, func(s rig.Shard) bool {
			return sum(all, fmt.Sprintf(`role\{role="leader",shard="%d"\}`, s.ID)) != 1
		})
	})

	// A host that has no part in shard 0 still knows when one of its own has lost its quorum.
	outsider := 1
	for slices.Contains(shards[0].Replicas, outsider) {
		outsider++
	}
	b.wantNoComplaints()
	b.call("Page.navigate", fmt.Sprintf(`{"url":%q}`, url(c, outsider, "/")))
	c.Kill(shards[0].Replicas...)
	awaitCode(t, url(c, outsider, "/readyz"), http.StatusServiceUnavailable)
	awaitCode(t, url(c, outsider, "/healthz"), http.StatusOK)
	if _, why := fetch(t, http.MethodGet, url(c, outsider, "/readyz")); !strings.HasPrefix(why, "shard ") {
		t.Errorf("/readyz says %q", why)
	}
	b.await(`text("#state") == "0 of 6 shards serving · 1 of 4 hosts up" && text("#problems").includes("no leader")`)
	b.call("Emulation.setEmulatedMedia", `{"features":[{"name":"prefers-color-scheme","value":"dark"}]}`)
	b.call("Runtime.evaluate", `{"expression":"scrollTo(0, document.body.scrollHeight)"}`)
	b.screenshot("stopped")
}

func slowMoves(t *testing.T, c *rig.Cluster, host int) (undo func()) {
	path := filepath.Join(c.ReplicaDir(host), "replica.toml")
	before, err := os.ReadFile(path)
	check(t, err)
	check(t, os.WriteFile(path, []byte(strings.Replace(string(before), "[tuning]\n", "[tuning]\nmove_rate = \"16KiB\"\n", 1)), 0o600))
	return func() { check(t, os.WriteFile(path, before, 0o600)) }
}
