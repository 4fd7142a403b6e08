package bench

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// Prefix starts every key and stream name that a benchmark touches.
const Prefix = "~b/"

const (
	keySize   = 8
	keyDigits = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz~"
	maxKeys   = 1 << 29 // half of what five digits can name; the rest is for inserts
	maxBatch  = 1024
	maxScan   = 100

	// Facebook's ETC values follow this generalized Pareto distribution (Atikoglu et al., SIGMETRICS 2012).
	paretoScale, paretoShape = 214.476, 0.348238
	maxParetoSize            = 1 << 20
)

type workload struct {
	issue      func(*slot) error
	size, keys int
	// preload writes the keys first; inserts says that more are added.
	preload, inserts bool
	// appends says that it needs streams, and follows that it reads them too.
	appends, follows bool
	// readsStreams says that it only reads them, and has no issue.
	readsStreams bool
	// sizes, if set, draws a value's size.
	sizes func(*slot) int
}

// mix issues a in percent of the operations, and b in the rest.
func mix(percent int, a, b func(*slot) error) func(*slot) error {
	return func(s *slot) error {
		if s.below(100) < percent {
			return a(s)
		}
		return b(s)
	}
}

func ycsb(issue func(*slot) error, inserts bool) workload {
	return workload{issue: issue, size: 1000, keys: 100_000, preload: true, inserts: inserts}
}

var workloads = map[string]workload{
	"replicate": {issue: (*slot).replicate, size: 16},
	"append":    {issue: (*slot).appendRecord, size: 16, appends: true},
	"follow":    {issue: (*slot).appendFollowed, size: 16, appends: true, follows: true},
	"read":      {size: 1024, keys: 100_000, preload: true, appends: true, readsStreams: true},
	"get":       {issue: (*slot).readAny, size: 8, keys: 100_000, preload: true},
	"put":       {issue: (*slot).putAny, size: 8, keys: 1_000_000},
	"batch":     {issue: (*slot).putBatch, size: 8, keys: 1_000_000},

	"ycsb-a": ycsb(mix(50, (*slot).read, (*slot).update), false),
	"ycsb-b": ycsb(mix(95, (*slot).read, (*slot).update), false),
	"ycsb-c": ycsb((*slot).read, false),
	"ycsb-d": ycsb(mix(95, (*slot).readLatest, (*slot).insert), true),
	"ycsb-e": ycsb(mix(95, (*slot).scan, (*slot).insert), true),
	"ycsb-f": ycsb(mix(50, (*slot).read, (*slot).readModifyWrite), false),

	// Cyclone's two mixes, with weak reads as in the paper.
	"read-heavy": {issue: mix(95, (*slot).readWeak, (*slot).update), keys: 100_000, preload: true, sizes: (*slot).paretoSize},
	"write-heavy": {
		issue: mix(20, (*slot).readWeak, (*slot).update), size: 50, keys: 100_000, preload: true,
		sizes: func(s *slot) int { return 1 + s.below(s.cfg.Size) },
	},
}

// Workloads returns the workloads' names.
func Workloads() []string { return slices.Sorted(maps.Keys(workloads)) }

func (s *slot) below(n int) int { return int(s.rng.Uint64() >> 32 * uint64(n) >> 32) }
func (s *slot) unit() float64   { return float64(s.rng.Uint64()>>11) / (1 << 53) }

func (s *slot) paretoSize() int {
	return 1 + int(min(paretoScale/paretoShape*(math.Pow(1-s.unit(), -paretoShape)-1), maxParetoSize-1))
}

func (s *slot) value() []byte {
	size := s.cfg.Size
	if s.workload.sizes != nil {
		size = s.workload.sizes(s)
	}
	return s.noise.Next(size)
}

// Key returns the nth key of the workloads. Keys sort as their numbers do.
func Key(n int) []byte { return new(slot).keyOf(n) }

func (s *slot) keyOf(n int) []byte {
	copy(s.key[:], Prefix)
	for i := keySize - 1; i >= len(Prefix); i, n = i-1, n/len(keyDigits) {
		s.key[i] = keyDigits[n%len(keyDigits)]
	}
	return s.key[:]
}

func (s *slot) popularKey() []byte { return s.keyOf(scatter(s.zipf.rank(s.unit()), s.cfg.Keys)) }

func (s *slot) replicate() error {
	s.writes = 1
	return inhouse.Extras(s.client).ReplicateAsync(s.ctx, s.value(), s.onDone)
}

// nameStreams spreads streams evenly over the logs. The names are as long as keys.
func nameStreams(c *client.Client, cfg *Config) (streams []*client.Stream) {
	n := 0
	if !cfg.Keep {
		n = maxKeys + int(wire.Random()%(maxKeys/2)) // far from those that are kept
	}
	for ; len(streams) < cmp.Or(cfg.Streams, cfg.Logs); n++ {
		if name := Key(n); wire.LogOf(name, cfg.Logs) == len(streams)%cfg.Logs {
			streams = append(streams, c.Stream(string(name)))
		}
	}
	return streams
}

// nextStream keeps a slot to one stream, unless there are too few slots for that to reach them all.
func (s *slot) nextStream() *client.Stream {
	stream := s.streams[s.stream%len(s.streams)]
	if s.cfg.InFlight < len(s.streams) {
		s.stream += s.cfg.InFlight
	}
	return stream
}

func (s *slot) appendRecord() error {
	s.writes = 1
	return s.nextStream().AppendAsync(s.ctx, s.value(), s.onOffset)
}

func (s *slot) put(key []byte) error {
	s.writes = 1
	return s.client.PutAsync(s.ctx, key, s.value(), s.onDone)
}

func (s *slot) putAny() error { return s.put(s.keyOf(s.below(s.cfg.Keys))) }
func (s *slot) update() error { return s.put(s.popularKey()) }
func (s *slot) insert() error { return s.put(s.keyOf(int(s.inserted.Add(1) - 1))) }

func (s *slot) putBatch() error {
	s.batch.Reset()
	for i := range s.cfg.Batch {
		n := s.below(s.cfg.Keys)
		for s.cfg.Width > 0 && wire.LogOf(s.keyOf(n), s.cfg.Logs) != i%s.cfg.Width {
			n++
		}
		s.batch.Put(s.keyOf(n), s.value())
	}
	s.writes = s.cfg.Batch
	return s.client.ApplyAsync(s.ctx, &s.batch, s.onBatch)
}

func (s *slot) read() error {
	return s.client.Reading(client.Linearizable).GetAsync(s.ctx, s.popularKey(), s.onValue)
}

func (s *slot) readAny() error {
	return s.client.Reading(client.Linearizable).GetAsync(s.ctx, s.keyOf(s.below(s.cfg.Keys)), s.onValue)
}

func (s *slot) readWeak() error {
	return s.client.Reading(client.Weak).GetAsync(s.ctx, s.popularKey(), s.onValue)
}

func (s *slot) readLatest() error {
	key := s.keyOf(int(s.inserted.Load()) - 1 - s.zipf.rank(s.unit()))
	return s.client.Reading(client.Linearizable).GetAsync(s.ctx, key, s.onValue)
}

func (s *slot) readModifyWrite() error {
	return s.client.Reading(client.Linearizable).GetAsync(s.ctx, s.popularKey(), s.onRead)
}

func (s *slot) writeBack(_ []byte, err error) {
	if err == nil {
		err = s.put(s.key[:])
	}
	if err != nil {
		s.finish(err)
	}
}

func (s *slot) scan() error {
	span := client.Range{Prefix: []byte(Prefix), From: s.popularKey(), Limit: 1 + s.below(maxScan)}
	go func() {
		_, _, err := s.client.Reading(client.Linearizable).ScanPage(s.ctx, span)
		s.finish(err)
	}()
	return nil
}

// zipfian draws ranks with YCSB's skew. math/rand's Zipf cannot: it needs an exponent above 1.
type zipfian []float64 // cumulative weights

func newZipfian(n int) zipfian {
	const skew, ranks = 0.99, 1 << 22
	z, sum := make(zipfian, min(n, ranks)), 0.0
	for i := range z {
		sum += math.Pow(float64(i+1), -skew)
		z[i] = sum
	}
	return z
}

func (z zipfian) rank(unit float64) int {
	rank, _ := slices.BinarySearch(z, unit*z[len(z)-1])
	return rank
}
