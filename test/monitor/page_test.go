package monitor_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/server/monitor"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestPage(t *testing.T) {
	t.Parallel()
	c := start(t)
	leader := c.WaitLeader()
	viewed := c.Followers(leader)[0]
	b := openBrowser(t, url(c, viewed, "/"))
	b.await(`text("#state") == "Serving · 3 of 3 replicas up" && text("#operations") == "0"`)
	b.await(fmt.Sprintf(`text("#replicas").includes(%q) && document.querySelectorAll("#logs tr").length == 4`, c.Addr(2)))
	b.await(`text("#cluster").endsWith("level 2") && text("#replicas td:last-child") == "2|2|2"`)

	b.await(`document.querySelector("#chained").hidden`)
	c.Must("set", "fan-out", "chain")
	b.await(`!document.querySelector("#chained").hidden && /^Chain: \d → \d → \d$/.test(text("#chains"))`)
	c.Must("set", "fan-out", "star")

	writer, err := client.Open(t.Context(), client.Config{ClusterFile: c.File})
	check(t, err)
	defer writer.Close()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	go func() {
		for i, ticks := 0, time.Tick(rig.Pace); ctx.Err() == nil; i++ {
			<-ticks
			_ = writer.Put(ctx, fmt.Append(nil, i%100), nil) // a slow failover may time one out
		}
	}()
	const busy = `parseInt(text("#operations")) > 0 && text("#p99").startsWith("≤")`
	b.await(busy + ` && document.querySelector("#line").points.length > 4`)
	b.screenshot("serving")

	c.Kill(leader)
	b.await(`text("#state") == "Serving · 2 of 3 replicas up" && ` + busy)
	b.await(fmt.Sprintf(`text("#replicas tr:nth-child(%d) .badge") == "down" && text("#problems").includes("replica %[1]d")`, leader))
	b.await(fmt.Sprintf(`text("#problems").includes("cannot hear replica %d on its UDP ports") && text("#problems").includes("no margin")`, leader))
	b.call("Emulation.setEmulatedMedia", `{"features":[{"name":"prefers-color-scheme","value":"dark"}]}`)
	b.screenshot("degraded")
	stop()

	c.Kill(c.Followers(leader)[1])
	b.await(`text("#state") == "No leader · 1 of 3 replicas up" && text("#operations") == "–"`)
	b.wantNoComplaints()

	c.Kill(viewed)
	b.await(`text("#state") == "This replica does not answer"`)
	c.StartAll()
	b.await(`text("#state") == "Serving · 3 of 3 replicas up" && text("#problems") == ""`)
}

// A problem can quote a file's name, or whatever a peer said.
func TestPageKeepsTextAsText(t *testing.T) {
	t.Parallel()
	const markup = `<b class="planted">&amp;</b>`
	type replica struct {
		status.Replica
		Address string `json:"address"`
		Lag     int    `json:"lag"`
	}
	report := status.Replica{ID: 1, Up: true, Role: markup, Durability: markup, Dataplane: markup, Problem: markup, Logs: []status.Log{{Commit: 1300, Applied: 66}}}
	survey, err := json.Marshal(map[string]any{"cluster": markup, "leader": 1, "replicas": []replica{{report, markup, 1234}}})
	check(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	server := monitor.Serve(l, monitor.Config{Survey: func(context.Context) ([]byte, error) { return survey, nil }, Logger: slog.Default()})
	defer server.Close()

	b := openBrowser(t, "http://"+l.Addr().String())
	b.await(fmt.Sprintf(`text("body").split(%q).length - 1 == 6 && !document.querySelector(".planted")`, markup))
	b.await(`text("#replicas td:nth-child(6), #logs td:last-child") == "1,234|1,234"`)
	b.wantNoComplaints()
}
