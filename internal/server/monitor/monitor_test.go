package monitor

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/status"
)

func get(s status.Replica, path string) *httptest.ResponseRecorder {
	server := &Server{cfg: Config{Status: func() status.Replica { return s }}}
	recorder := httptest.NewRecorder()
	server.routes().ServeHTTP(recorder, httptest.NewRequestWithContext(context.Background(), http.MethodGet, path, nil))
	return recorder
}

func TestProbes(t *testing.T) {
	for _, c := range []struct {
		status         status.Replica
		healthy, ready bool
	}{
		{status.Replica{ID: 1, Role: status.Leader, Leader: 1, Serving: true}, true, true},
		{status.Replica{ID: 1, Role: status.Follower, Leader: 2}, true, true},
		{status.Replica{ID: 1, Role: status.Follower, Leader: 1}, true, false},
		{status.Replica{ID: 1, Role: status.Follower}, true, false},
		{status.Replica{ID: 1, Role: status.Learner, Leader: 2}, true, false},
		{status.Replica{ID: 1, Role: status.Rejoining, Leader: 2, Problem: "it has lost state"}, true, false},
		{status.Replica{ID: 1, Role: status.Recovering}, true, false},
		{status.Replica{ID: 1, Role: status.Recovering, Problem: "the disk is full"}, false, false},
	} {
		healthy, ready := get(c.status, "/healthz").Code == http.StatusOK, get(c.status, "/readyz").Code == http.StatusOK
		if healthy != c.healthy || ready != c.ready {
			t.Errorf("%s under leader %d with %q: healthy %v, ready %v", c.status.Role, c.status.Leader, c.status.Problem, healthy, ready)
		}
	}
}

func TestLatencyIsCumulativeAndInSeconds(t *testing.T) {
	var s status.Replica
	s.Counters.Latency = status.Histogram{Buckets: [24]uint64{9: 2, 10: 3, 23: 1}, Sum: 60_004_000}
	metrics := get(s, "/metrics").Body.String()
	for _, want := range []string{
		`bucket{le="0.000256"} 0`, `bucket{le="0.000512"} 2`, `bucket{le="0.001024"} 5`, `bucket{le="4.194304"} 5`, `bucket{le="+Inf"} 6`, "sum 60.004",
	} {
		if !strings.Contains(metrics, "eyewall_commit_latency_seconds_"+want+"\n") {
			t.Errorf("no %s", want)
		}
	}
	if strings.Contains(metrics, "eyewall_puts_total") {
		t.Error("a closed engine's count of puts would read as a reset")
	}
}
