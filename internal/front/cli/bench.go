package cli

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/bench"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// benchReport names the set-up beside the figures, which mean little without it.
type benchReport struct {
	bench.Result
	Durability      string `json:"durability"`
	Dataplane       string `json:"dataplane"`
	ClientDataplane string `json:"client_dataplane"`
	Replicas        int    `json:"replicas"`
	Logs            int    `json:"logs"`
	// These cover the whole run, warm-up included.
	CacheHits   uint64 `json:"cache_hits,omitempty"`
	CacheMisses uint64 `json:"cache_misses,omitempty"`
}

func benchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure a cluster's throughput and latency",
		Long: fmt.Sprintf(`Load a cluster and measure it. Only acknowledged operations count, and the count
is checked against the replicas. Keys and streams start with %q; the keys stay.
If every write fails, or every operation, so does the command.

Workloads: %s.
An operation of "follow" is an append that ends when a following reader has it.
One of "read" is a record: it appends --keys of them, and then reads its streams over and over.`, bench.Prefix, strings.Join(bench.Workloads(), ", ")),
		Args: cobra.NoArgs,
	}
	var cfg bench.Config
	flags := cmd.Flags()
	flags.StringVar(&cfg.Workload, "workload", "put", "the workload's `name`")
	flags.DurationVar(&cfg.Duration, "duration", 5*time.Second, "how long to measure")
	flags.DurationVar(&cfg.Warmup, "warmup", 200*time.Millisecond, "how long to run before measuring")
	flags.Uint64Var(&cfg.Ops, "ops", 0, "end after `N` operations, if that comes before the duration")
	flags.IntVar(&cfg.InFlight, "in-flight", 2048, "operations outstanding; with --rate, the most")
	flags.Float64Var(&cfg.Rate, "rate", 0, "operations a second, on a fixed schedule that latency is counted from (default a closed loop)")
	flags.IntVar(&cfg.Size, "size", 0, "`bytes` of each value, record or payload (default the workload's own)")
	flags.IntVar(&cfg.Keys, "keys", 0, "the number of keys (default the workload's own)")
	flags.BoolVar(&cfg.Loaded, "loaded", false, "do not first write the keys that the workload reads: an earlier run did")
	flags.IntVar(&cfg.Streams, "streams", 0, "how many streams take the records (default one for each log)")
	flags.BoolVar(&cfg.Keep, "keep", false, "leave the streams, for the next such run to add to")
	flags.BoolVar(&cfg.Watch, "watch", false, "have a watcher follow the puts, and measure its delay; the feed must be on")
	flags.IntVar(&cfg.Batch, "batch", 8, "keys in each batch of the batch workload")
	flags.IntVar(&cfg.Width, "width", 0, "how many logs each batch spans (default as its keys fall)")
	flags.DurationVar(&cfg.Timeline, "timeline", 0, "also count acknowledgements per `interval`, in the JSON")
	unpacked := flags.Bool("unpacked", false, "send each operation in a datagram of its own")
	local := flags.String("local-addr", "", "the `IP` to send from; DPDK needs one")
	cache := flags.String("cache", "", "give the client a cache of this `size`, and fill it before the run")
	asJSON := flags.Bool("json", false, "print the result as JSON")
	network := newDataplaneFlags(cmd)

	return withTarget(cmd, func(cmd *cobra.Command, t *target, _ []string) (err error) {
		defer tuneRuntime()()
		cfg.Logs = t.cluster.Logs
		if err := cfg.Check(); err != nil {
			return withExit(exitUsage, err)
		}
		open := client.Config{Timeout: t.timeout, MaxPending: max(cfg.InFlight, 1024)}
		if open.Dataplane, err = network.driver(); err != nil {
			return err
		}
		if flags.Changed("cache") {
			if open.CacheBytes, err = parseCacheSize("--cache", *cache); err != nil {
				return err
			}
		}
		if *local != "" || open.Dataplane != nil {
			if open.LocalAddr, err = netip.ParseAddr(*local); err != nil {
				return usagef("--local-addr is %q, but must be this client's IP address", *local)
			}
		}
		if stderr := cmd.ErrOrStderr(); isTerminal(stderr) {
			cfg.Progress = func(elapsed time.Duration, rate float64) {
				fmt.Fprintf(stderr, "%6v %12.0f ops/s\n", elapsed.Round(time.Second), rate)
			}
		}
		c, err := client.Open(inhouse.With(cmd.Context(), inhouse.Options{Cluster: &t.cluster, Unpacked: *unpacked}), open)
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, c.Close()) }()
		report := benchReport{ClientDataplane: network.name, Logs: cfg.Logs}
		if report.Result, err = bench.Run(cmd.Context(), c, cfg); err != nil {
			return err
		}
		if cache := inhouse.Extras(c).Cache(); cache != nil {
			s := cache.Status()
			report.CacheHits, report.CacheMisses = s.Hits, s.Misses
		}
		report.describe(cmd, t)
		if *asJSON {
			return errors.Join(printJSON(cmd.OutOrStdout(), report), report.Failure())
		}
		return errors.Join(report.print(cmd.OutOrStdout()), report.Failure())
	})
}

func (r *benchReport) describe(cmd *cobra.Command, t *target) {
	op := t.operator()
	defer op.close()
	r.Durability, r.Dataplane = "unknown", "unknown" // the control ports may be out of reach
	if leader, err := op.surveyUntil(cmd.Context(), func(r report) bool { return r.Serving }).leader(); err == nil {
		r.Durability, r.Dataplane = leader.Durability, leader.Dataplane
	}
	r.Replicas = op.members.Voters()
}

func (r *benchReport) print(w io.Writer) error {
	_, err := fmt.Fprintf(w, `%s, %d in flight: %d replicas, %d logs, %s mode, %s dataplane
throughput  %.0f ops/s
latency     p50 %.1f us, p99 %.1f us, p99.9 %.1f us, max %.1f us
checked     %d writes acknowledged, %d executed by the replicas
errors      %s
`, r.Workload, r.InFlight, r.Replicas, r.Logs, r.Durability, r.Dataplane, r.OpsPerSec, r.P50, r.P99, r.P999, r.Max,
		r.Acknowledged, r.Executed, strings.TrimSpace(fmt.Sprint(r.Errors, " ", r.FirstError)))
	if v := r.Watched; err == nil && v != nil {
		_, err = fmt.Fprintf(w, "watcher     delay p50 %.1f us, p99 %.1f us, max %.1f us; it had %.1f%% when the load ended\n", v.P50, v.P99, v.Max, 100*v.Share)
	}
	if err == nil && r.CacheHits+r.CacheMisses > 0 {
		_, err = fmt.Fprintf(w, "cache       %d hits, %d misses\n", r.CacheHits, r.CacheMisses)
	}
	return err
}
