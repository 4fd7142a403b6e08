package monitor

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

var roles = []status.Role{status.Leader, status.Follower, status.Learner, status.Witness, status.Reader, status.Rejoining, status.Rebuilding, status.Recovering}

// collector turns one status into metrics at each scrape, so the lanes do no work for it.
type collector struct{ cfg *Config }

// Describe sends nothing: which series exist depends on the replica's role.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	m := sink{out: out}
	m.gauge("max_level", "The highest level that this release supports.", float64(wire.MaxLevel))
	if c.cfg.RedisConnections != nil {
		m.redis(c.cfg.RedisConnections())
	}
	if h := c.cfg.host(); h != nil {
		c.collectShards(m, h)
		return
	}
	s := c.cfg.Status()
	c.identity(m, cmp.Or(s.Host, s.ID), s.Durability, s.Dataplane)
	m.attention(readiness(&s) == nil, s.Problem != "")
	m.replica(&s)
	m.arena(&s)
	if s.Network != nil {
		m.network(s.Network)
	}
}

func (c collector) identity(m sink, id uint16, durability, dataplane string) {
	m.gauge("replica_info", "The replica's identity and set-up.", 1, "cluster", c.cfg.Cluster, "replica", label(id),
		"version", c.cfg.Version, "durability", durability, "dataplane", dataplane)
}

// sink takes metrics, with their labels as name, value, name, value. It adds its own to each.
type sink struct {
	out    chan<- prometheus.Metric
	labels []string
}

func (m sink) redis(connections int) {
	m.gauge("redis_connections", "Open connections to the Redis port.", float64(connections))
}

func (m sink) attention(ready, problem bool) {
	m.gauge("ready", "1 if /readyz passes.", flag(ready))
	m.gauge("problem", "1 if the status names something that needs attention.", flag(problem))
}

func (m sink) replica(s *status.Replica) {
	for _, role := range roles {
		m.gauge("role", "1 for what the replica is doing.", flag(s.Role == role), "role", string(role))
	}
	m.gauge("voters", "Members that vote.", float64(s.Members.Voters()))
	m.gauge("learners", "Members that are joining.", float64(len(s.Members.List)-s.Members.Voters()-s.Members.Count(wire.Reader)))
	m.gauge("witnesses", "Members that keep no store.", float64(s.Members.Count(wire.Witness)))
	m.gauge("readers", "Members that keep a store, and never vote.", float64(s.Members.Count(wire.Reader)))
	m.traffic(&s.Counters)
	m.chain(s)
	m.caches(s)
	m.feed(s.Feed)
	m.repairs(&s.Repairs)
	if len(s.Logs) == 0 {
		return // the engine is closed, and zeros would read as a reset
	}
	m.gauge("level", "The cluster's level, as this replica's folder has it.", float64(s.Level))
	m.counter("puts_total", "Puts that the cluster has executed, as applied here.", s.Executed.Puts)
	m.counter("appends_total", "Records that the cluster has appended to streams, as applied here.", s.Executed.Appends)
	m.counter("replicates_total", "Payloads of the replicate benchmark, as applied here.", s.Executed.Replicates)
	m.counter("expired_keys_total", "Expired keys that this replica has deleted.", s.ExpiredKeys)
	m.gauge("clock_ahead_seconds", "How far this host's clock is ahead of the time that the voters agree on.", s.ClockAheadSeconds)
	m.gauge("flashlog_bytes", "The flashlog's size.", float64(s.FlashlogBytes))
	m.gauge("store_bytes", "The size of the store's files.", float64(s.StoreBytes))
	for i := range s.Logs {
		m.log(strconv.Itoa(i), &s.Logs[i])
	}
}

func (m sink) arena(s *status.Replica) {
	if len(s.Logs) > 0 {
		m.gauge("arena_buffers", "The arena's size.", float64(s.ArenaBuffers))
		m.gauge("arena_free_buffers", "Arena buffers that hold no entry or datagram.", float64(s.ArenaFree))
	}
}

func (m sink) traffic(c *status.Counters) {
	m.counter("received_datagrams_total", "Datagrams received.", c.PacketsIn)
	m.counter("sent_datagrams_total", "Datagrams sent.", c.PacketsOut)
	m.counter("requests_total", "Datagrams of writes taken.", c.Requests)
	m.counter("queries_total", "Datagrams of reads taken.", c.Queries)
	m.counter("busy_total", "Datagrams refused for want of room. Clients send them again.", c.Busy)
	m.counter("gangs_total", "Gangs proposed: entries that span several logs.", c.Gangs)
	m.counter("elections_total", "New terms in which a leader was seen, over all logs.", c.Elections)
	for cause, n := range map[string]uint64{
		"malformed": c.Drops.Malformed, "version": c.Drops.Version, "foreign": c.Drops.Foreign,
		"forged": c.Drops.Forged, "replayed": c.Drops.Replayed, "device": c.Drops.Device,
	} {
		m.counter("dropped_datagrams_total", "Datagrams dropped.", n, "cause", cause)
	}
	m.histogram("burst_requests", "Requests per entry, on the leader.", &c.Burst, 1)
	m.histogram("commit_latency_seconds", "Time from a burst's arrival at the leader to its commit.", &c.Latency, 1e6)
}

func (m sink) repairs(r *status.Repairs) {
	for kind, n := range map[string]uint64{"block": r.Blocks, "entry": r.Entries, "metadata": r.Metadata, "rebuild": r.Rebuilds} {
		m.counter("repairs_total", "Damage mended.", n, "kind", kind)
	}
	m.counter("repair_fetched_bytes_total", "Bytes fetched from peers for repairs.", r.BytesFetched)
}

func (m sink) log(log string, l *status.Log) {
	gauge := func(name, help string, value uint64) { m.gauge(name, help, float64(value), "log", log) }
	gauge("log_term", "The log's Raft term.", l.Term)
	gauge("log_last_index", "The newest entry held.", l.Last)
	gauge("log_commit_index", "The newest entry known to be committed.", l.Commit)
	gauge("log_applied_index", "The newest entry applied.", l.Applied)
	gauge("apply_lag_entries", "Entries known to be committed and not yet applied.", l.Commit-min(l.Commit, l.Applied))
	gauge("ring_entries", "Entries not yet in the flashlog.", uint64(l.Undrained))
	gauge("damaged_entries", "Entries being mended.", uint64(l.Damaged))
	for _, f := range l.Followers {
		m.gauge("follower_lag_entries", "Entries that a follower has not acknowledged, on the leader.", float64(f.Lag), "log", log, "follower", label(f.ID))
	}
}

func (m sink) gauge(name, help string, value float64, labels ...string) {
	m.out <- prometheus.MustNewConstMetric(m.describe(name, help, labels), prometheus.GaugeValue, value)
}

func (m sink) counter(name, help string, value uint64, labels ...string) {
	m.out <- prometheus.MustNewConstMetric(m.describe(name, help, labels), prometheus.CounterValue, float64(value))
}

// histogram divides h's values by perUnit. Its last bucket has no upper bound, and so becomes +Inf.
func (m sink) histogram(name, help string, h *status.Histogram, perUnit float64) {
	buckets, count := map[float64]uint64{}, uint64(0)
	for i, n := range h.Buckets {
		if count += n; i < len(h.Buckets)-1 {
			buckets[float64(uint64(1)<<i)/perUnit] = count
		}
	}
	m.out <- prometheus.MustNewConstHistogram(m.describe(name, help, nil), count, float64(h.Sum)/perUnit, buckets)
}

func (m sink) describe(name, help string, pairs []string) *prometheus.Desc {
	labels, pairs := prometheus.Labels{}, slices.Concat(m.labels, pairs)
	for i := 0; i < len(pairs); i += 2 {
		labels[pairs[i]] = pairs[i+1]
	}
	return prometheus.NewDesc("eyewall_"+name, help, nil, labels)
}

func label(id uint16) string { return strconv.Itoa(int(id)) }

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
