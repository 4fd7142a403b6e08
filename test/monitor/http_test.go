package monitor_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start gives each replica a bare port, and a timeout that a busy machine does not trip.
func start(t *testing.T) (c *rig.Cluster) {
	c = rig.Init(t, rig.Options{ServeArgs: func(id int) []string {
		return []string{"--http", strings.TrimPrefix(c.SpareAddr(id, 0), "127.0.0.1:"), "--resp", c.SpareAddr(id, 1), "--election-timeout", "1500ms"}
	}})
	c.StartAll()
	return c
}

func url(c *rig.Cluster, id int, path string) string { return "http://" + c.SpareAddr(id, 0) + path }

func fetch(t *testing.T, method, url string) (code int, body string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	check(t, err)
	response, err := http.DefaultClient.Do(request)
	check(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	check(t, err)
	return response.StatusCode, string(text)
}

func awaitCode(t *testing.T, url string, want int) {
	t.Helper()
	rig.Eventually(t, fmt.Sprint(want, " from ", url), func() bool {
		code, _ := fetch(t, http.MethodGet, url)
		return code == want
	})
}

// sum adds up the series that match a regular expression.
func sum(metrics, series string) (total float64) {
	for _, match := range regexp.MustCompile(`(?m)^eyewall_`+series+` (\S+)$`).FindAllStringSubmatch(metrics, -1) {
		value, _ := strconv.ParseFloat(match[1], 64)
		total += value
	}
	return total
}

func TestMetricsAndProbes(t *testing.T) {
	t.Parallel()
	c := start(t)
	for id := 1; id <= 3; id++ {
		awaitCode(t, url(c, id, "/readyz"), http.StatusOK)
	}
	leader := c.WaitLeader()
	followers := c.Followers(leader)
	c.Kill(followers[0])
	var batch strings.Builder
	for i := range 20 {
		fmt.Fprintf(&batch, `{"key":"%d","value":"x"}`+"\n", i)
	}
	wanted := []string{
		`role{role="leader"}`, "ready", "level", "max_level", "gangs_total", "elections_total", "requests_total", "queries_total", "flashlog_bytes",
		"arena_free_buffers", "burst_requests_sum", "commit_latency_seconds_sum", `commit_latency_seconds_bucket{le="\+Inf"}`,
		`log_commit_index{log="3"}`, fmt.Sprintf(`follower_lag_entries{follower="%d",log=".*"}`, followers[0]),
	}
	// Only the leader that took the calls counts them, so they are made again if leadership moves.
	var metrics string
	rounds := 0.0
	rig.Eventually(t, "one leader to count a batch, an append and a read", func() bool {
		c.RunInput(strings.NewReader(batch.String()), "batch", "-", "--timeout", "90s").Want(t, 0)
		c.RunInput(strings.NewReader("one\ntwo\n"), "log", "append", "events", "--timeout", "90s").Want(t, 0)
		c.Must("get", "1", "--timeout", "90s")
		rounds++
		rig.Eventually(t, "the counts of puts and appends", func() bool {
			leader = c.WaitLeader()
			_, metrics = fetch(t, http.MethodGet, url(c, leader, "/metrics"))
			return sum(metrics, "puts_total") == 20*rounds && sum(metrics, "appends_total") == 2*rounds
		})
		absent := slices.DeleteFunc(slices.Clone(wanted), func(series string) bool { return sum(metrics, series) > 0 })
		t.Logf("absent or zero: %q", absent)
		return len(absent) == 0
	})
	problems, err := promlint.New(strings.NewReader(metrics)).Lint()
	if check(t, err); len(problems) > 0 {
		t.Errorf("the linter says %v", problems)
	}
	if survey := c.Must("status", "--json"); !strings.Contains(survey, `"up": false`) || strings.Contains(survey, ": null") {
		t.Errorf("the replica that is down must be listed, with no null field:\n%s", survey)
	}
	manual, err := os.ReadFile("../../docs/monitoring.md")
	check(t, err)
	for _, match := range regexp.MustCompile(`# TYPE eyewall_(\w+)`).FindAllStringSubmatch(metrics, -1) {
		if !strings.Contains(string(manual), "`"+match[1]+"`") {
			t.Errorf("docs/monitoring.md lacks %s", match[1])
		}
	}

	for _, path := range []string{"/", "/metrics", "/readyz", "/status.json"} {
		if code, _ := fetch(t, http.MethodPost, url(c, leader, path)); code != http.StatusMethodNotAllowed {
			t.Errorf("POST %s gave %d", path, code)
		}
	}
	if !strings.Contains(c.Log(leader), "address="+c.SpareAddr(leader, 0)) {
		t.Error("a bare port is not on loopback")
	}
	c.Run("serve", "--dir", c.ReplicaDir(followers[0]), "--http", c.SpareAddr(leader, 0)).Want(t, 4, "--http", "already in use")
	c.Run("serve", "--dir", c.ReplicaDir(followers[0]), "--http", "127.0.0.1").Want(t, 2, "PORT or HOST:PORT")

	c.Kill(c.Followers(leader)...)
	awaitCode(t, url(c, leader, "/readyz"), http.StatusServiceUnavailable)
	awaitCode(t, url(c, leader, "/healthz"), http.StatusOK)
	c.StartAll()
	awaitCode(t, url(c, leader, "/readyz"), http.StatusOK)
}

func TestTwoDevClustersOpenTheirOwnPorts(t *testing.T) {
	t.Parallel()
	advertised := regexp.MustCompile(`(?s)Status page: (\S+).*\n  (redis-cli [^\n]+) get greeting`)
	var devs []*rig.Process
	dirs := []string{t.TempDir(), t.TempDir()}
	for base, i := rig.Ports(t), 0; i < 2; i++ {
		devs = append(devs, rig.Spawn(t, exec.Command(rig.Binary(t), "dev", "--dir", dirs[i], "--base-port", strconv.Itoa(base+300*i))))
	}
	var found [][]string
	for _, dev := range devs {
		rig.Eventually(t, "dev to name its ports", func() bool {
			stdout, stderr := dev.Output()
			if dev.Exited() {
				t.Fatalf("dev ended:\n%s", stderr)
			}
			return advertised.MatchString(stdout)
		})
		stdout, _ := dev.Output()
		found = append(found, advertised.FindStringSubmatch(stdout))
	}
	for _, match := range found {
		awaitCode(t, match[1], http.StatusOK)
		words := strings.Fields(match[2] + " incr visits")
		if got := rig.Spawn(t, exec.Command(words[0], words[1:]...)).Wait().Want(t, 0); got != "1\n" {
			t.Errorf("%s gave %q", words, got)
		}
	}
	if out := rig.Run(t, "dev", "--dir", dirs[0]).Want(t, 2, "in use by another process"); out != "" {
		t.Errorf("a second dev on one folder announced %q", out)
	}
	for _, dev := range devs {
		dev.Signal(syscall.SIGINT)
		dev.Wait().Want(t, 0)
	}
}
