// Package monitor serves a replica's metrics, health probes and status page over HTTP. Each request
// runs on its own goroutine and only reads the replica's status, so nothing here changes the replica
// or holds up a lane.
package monitor

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/status"
)

const (
	maxConnections = 256
	// surveyLife is how long the cluster's status is cached, so that more viewers cost the peers
	// nothing.
	surveyLife = 500 * time.Millisecond
)

//go:embed page
var page embed.FS

// Config describes what to report.
type Config struct {
	// Status returns this replica's status.
	Status func() status.Replica
	// Host returns the status of all the host's replicas, or nil in a cluster that has no map of shards.
	// Ring returns the steward's view, or nil unless it runs here. Both are optional.
	Host func() *status.Host
	Ring func() *steward.View
	// Survey returns the JSON of "eyewall status --json". Calls do not overlap.
	Survey func(context.Context) ([]byte, error)
	// RedisConnections is nil without a Redis port.
	RedisConnections func() int
	Cluster, Version string
	Logger           *slog.Logger
}

// Server is an HTTP server.
type Server struct {
	cfg  Config
	http *http.Server
	ctx  context.Context
	stop context.CancelFunc

	mu       sync.Mutex
	survey   []byte
	surveyed time.Time
}

// Serve answers on l, which it takes over, until Close.
func Serve(l net.Listener, cfg Config) *Server {
	s := &Server{cfg: cfg}
	s.start(l, s.routes(), cfg.Logger)
	return s
}

func (s *Server) start(l net.Listener, routes http.Handler, log *slog.Logger) {
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.http = &http.Server{
		Handler: routes, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn), MaxHeaderBytes: 32 << 10,
		ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}
	go func() {
		if err := s.http.Serve(netutil.LimitListener(l, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the HTTP port has stopped", "error", err)
		}
	}()
}

// Close disconnects everyone.
func (s *Server) Close() error {
	s.stop()
	return s.http.Close()
}

// metricsRoute returns a mux that has only /metrics.
func metricsRoute(own prometheus.Collector) *http.ServeMux {
	registry := prometheus.NewRegistry()
	registry.MustRegister(own, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	return mux
}

func (s *Server) routes() http.Handler {
	mux := metricsRoute(collector{&s.cfg})
	mux.Handle("GET /healthz", s.probe(health, hostHealth))
	mux.Handle("GET /readyz", s.probe(readiness, hostReadiness))
	mux.HandleFunc("GET /status.json", s.serveSurvey)
	for path, name := range map[string]string{"{$}": "index.html", "page.css": "page.css", "page.js": "page.js", "ring.js": "ring.js", "text.js": "text.js"} {
		mux.HandleFunc("GET /"+path, func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, page, "page/"+name) })
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

func (s *Server) serveSurvey(w http.ResponseWriter, _ *http.Request) {
	survey, err := s.recentSurvey()
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(survey) // the viewer has left
}

func (s *Server) recentSurvey() ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.surveyed) > surveyLife {
		survey, err := s.cfg.Survey(s.ctx)
		if err != nil {
			return nil, err
		}
		s.survey, s.surveyed = survey, time.Now()
	}
	return s.survey, nil
}

func (s *Server) probe(check func(*status.Replica) error, checkHost func(*status.Host) error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		var err error
		if h := s.cfg.host(); h != nil {
			err = checkHost(h)
		} else {
			err = check(new(s.cfg.Status()))
		}
		answerProbe(w, err)
	}
}

func answerProbe(w http.ResponseWriter, err error) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

// health fails only for trouble on this host. Restarting a replica does not cure a lost quorum.
func health(s *status.Replica) error {
	if s.Role == status.Recovering && s.Problem != "" {
		return errors.New(s.Problem)
	}
	return nil
}

// readiness passes while the replica serves, or has joined and follows another on every port.
func readiness(s *status.Replica) error {
	switch {
	case s.Serving:
	case s.Role != status.Follower && s.Role != status.Witness && s.Role != status.Reader:
		return fmt.Errorf("not ready: its role is %s", s.Role)
	case s.Leader == 0 || s.Leader == s.ID:
		return errors.New("not ready: it knows of no leader")
	case s.Network != nil:
		leader, _ := s.Members.Find(s.Leader)
		self, _ := s.Members.Find(s.ID)
		if f, cut := status.Cut(s.Network.Faults, self.HostID(), leader.HostID()); cut {
			return errors.New("not ready: " + f.Text)
		}
	}
	return nil
}
