package monitor

import (
	"context"
	"log/slog"
	"net"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/eyewall-io/eyewall/internal/core/status"
)

// caches gives no series to a replica that has never led while a cache was in use.
func (m sink) caches(s *status.Replica) {
	if c := s.Counters.Cache; s.Caches != nil || c != (status.CacheCounters{}) {
		m.counter("cache_revocations_total", "Times that a cache was told to drop keys for a write.", c.Revocations)
		m.counter("cache_delayed_writes_total", "Writes that were kept out of the log for the sake of caches.", c.Delayed)
		m.counter("cache_outwaited_writes_total", "Those of them that waited for a lease to run out.", c.Outwaited)
	}
	if c := s.Caches; c != nil {
		m.gauge("cache_holders", "Caches that the leader has granted keys.", float64(c.Holders))
		m.gauge("cache_waiting_writes", "Datagrams of writes that are waiting for caches.", float64(c.Waiting))
	}
}

// CacheConfig describes what `eyewall cache` reports.
type CacheConfig struct {
	Status           func() status.Cached
	RedisConnections func() int
	// Ready fails unless the cluster answers.
	Ready            func(context.Context) error
	Cluster, Version string
	Logger           *slog.Logger
}

// ServeCache is Serve for a cache, which has metrics and probes but no status page.
func ServeCache(l net.Listener, cfg CacheConfig) *Server {
	mux := metricsRoute(cacheCollector{&cfg})
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { answerProbe(w, nil) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) { answerProbe(w, cfg.Ready(r.Context())) })
	s := &Server{}
	s.start(l, mux, cfg.Logger)
	return s
}

type cacheCollector struct{ cfg *CacheConfig }

func (c cacheCollector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c cacheCollector) Collect(out chan<- prometheus.Metric) {
	m, s := sink{out: out}, c.cfg.Status()
	m.gauge("cache_info", "The cache's identity.", 1, "cluster", c.cfg.Cluster, "version", c.cfg.Version)
	m.counter("cache_hits_total", "Keys that were read from the cache.", s.Hits)
	m.counter("cache_misses_total", "Keys that were read from the cluster.", s.Misses)
	m.counter("cache_evictions_total", "Keys that were dropped to make room.", s.Evictions)
	m.gauge("cache_keys", "Keys in memory.", float64(s.Keys))
	m.gauge("cache_bytes", "Memory that they take.", float64(s.Bytes))
	m.gauge("cache_max_bytes", "The most that they may take.", float64(s.MaxBytes))
	m.gauge("cache_leases", "Leases that are running, one for each shard that has granted keys.", float64(s.Leases))
	m.redis(c.cfg.RedisConnections())
}
