package main

import (
	"fmt"
	"slices"
	"strings"
)

type experiment struct {
	name, set, title string
	run              func(*lab) error
}

// A set's name selects all its experiments.
const speed, shapes, targets, checks, scale, curves = "speed", "shapes", "targets", "checks", "scale", "curves"

// rows names the parts of the experiments whose runs give several. Each can be chosen alone.
var rows = map[string][]string{
	"log-disk":    {"append-disk", "read-disk"},
	"log-memory":  {"append-memory", "read-memory"},
	"log-100":     {"append-100", "read-100"},
	"log-64k":     {"append-64k", "read-64k"},
	"written":     {"written-early", "written-late", "trim"},
	"redis":       {"redis-set", "redis-get"},
	"fifth":       {"fifth-disk", "fifth-memory"},
	"follow":      {"follow-disk", "follow-memory"},
	"feed":        {"feed-on", "feed-off", "feed-peak", "feed-delay"},
	"witness":     {"witness-cpu", "witness-disk"},
	"large-store": {"large-get", "large-put"},
	"shards":      {"shards-puts", "shards-one", "shards-idle", "shards-batch", "shards-hosts", "shards-pause-small", "shards-pause-large"},
}

var experiments = []experiment{
	{"log-disk", speed, "append 1 KiB and read it back, disk mode", logService{"disk", disk, 1024, mostInFlight, 3, 1.5}.run},
	{"log-memory", speed, "append 1 KiB and read it back, memory mode", logService{"memory", memory, 1024, mostInFlight, 1.5, 1.5}.run},
	{"written", speed, "bytes written for each byte appended, and space after a trim", bytesWritten},
	{"minute", speed, "a long run of puts, its rate and its tail", longPuts},
	{"floor-memory", speed, "median latency, one in flight, memory mode", againstFloor(memory, 1.4)},
	{"floor-disk", speed, "median latency, one in flight, disk mode", againstFloor(disk, 1.1)},
	{"redis", speed, "redis-benchmark, 50 clients, no pipeline, disk mode", againstRedis},

	{"log-100", shapes, "append 100 B and read it back, disk mode", logService{"100", disk, 100, mostInFlight, 0, 0}.run},
	{"log-64k", shapes, "append 64 KiB and read it back, disk mode", logService{"64k", disk, 64 << 10, 256, 0, 0}.run},
	{"streams", shapes, "append and read 1 KiB, 1 and 1,000 streams, disk mode", streamCounts},
	{"follow", shapes, "from an append to a following reader", followDelay},
	{"fifth", shapes, "p99 at a fifth of the peak", fifthOfPeak},
	{"large-store", shapes, "a store ten times its memory budget, disk mode", largeStore},
	{"streams-dpdk", shapes, "DPDK on net_memif", streamsOverDPDK},
	{"packing", shapes, "small operations, packed and unpacked", packing},

	{"replicate-memory", targets, "replicate 16 B, memory mode", againstDragonboat(memory, mostInFlight, goal{ratio: 5})},
	{"replicate-disk", targets, "replicate 16 B, disk mode", againstDragonboat(disk, mostInFlight, goal{ratio: 4})},
	{"latency-memory", targets, "median latency, one in flight, memory mode", againstDragonboat(memory, 1, goal{latency: true, ratio: 0.5})},
	{"latency-disk", targets, "median latency, one in flight, disk mode", againstDragonboat(disk, 1, goal{latency: true, ratio: 0.4})},
	{"put-disk", targets, "put 8+8 B, disk mode", againstEtcd},
	{"put-embedded", targets, "put 8+8 B, one embedded replica, memory mode", againstOneRocksDB},
	{"put-memory", targets, "put 8+8 B, memory mode", againstThreeRocksDBs},
	{"dpdk", targets, "one request per packet, DPDK on net_memif", againstUDP},
	{"failover", targets, "leader killed, to the next acknowledged write, 20 ms election timeout", failover},

	{"append", checks, "append 16 B records, memory mode", appendAgainstReplicate},
	{"gang", checks, "an unloaded batch over 8 logs, memory mode", gangWidths},
	{"overload", checks, "offered ten times the peak, memory mode", overload},
	{"abandoned", checks, "a million abandoned sessions, memory mode", abandoned(false)},
	{"half-sent", checks, "a million half-sent requests, memory mode", abandoned(true)},
	{"costly", checks, "the costliest batches at one and ten times a size, memory mode", costly},
	{"elections", checks, "elections under full load, default timeout", elections},
	{"flat", checks, "memory and flashlog over a long run", flat},
	{"encrypt-udp", checks, "append 1 KiB, encrypted, memory mode, kernel UDP", encryption(false)},
	{"encrypt-dpdk", checks, "append 1 KiB, encrypted, memory mode, DPDK on net_memif", encryption(true)},
	{"expiry", checks, "a million keys that expire at once, disk mode", massExpiry},
	{"feed", checks, "what the change feed costs, and how soon a watcher has it", feedCosts},
	{"idle", checks, "an idle replica's CPU", idle},

	{"shards", scale, "what shards cost, and what more hosts save", sharding},
	{"witness", scale, "a witness's CPU and disk", witnessCosts},
	{"chain", scale, "replicate 1 KiB down a chain, five replicas on 100 Mbit/s links, memory mode", chainAgainstStar},
	{"cache-get", scale, "cached GETs, 50 clients, no pipeline", cachedAgainstRedis},
	{"cache-ycsb", scale, "YCSB C with the Go client's cache", cachedYCSB},
	{"cache-warm", scale, "a cache's time back to 90% of its hit rate, after a kill", warmRestart},

	{"optimizations", curves, "each optimization in turn", optimizations},
	{"replicas", curves, "1, 3 and 5 replicas", replicaCounts},
	{"payload", curves, "payload size", payloadSizes},
	{"rocksdb", curves, "RocksDB with no WAL, its own and Eyewall's", writeAheadLogs},
	{"batches", curves, "batches of 1 to 32 keys, unloaded", batchSizes},
	{"ycsb", curves, "YCSB A to F", ycsb},
	{"mixes", curves, "the read-heavy and write-heavy mixes", mixes},
}

func (e experiment) answersTo(name string) bool {
	return name == e.name || name == e.set || slices.Contains(rows[e.name], name)
}

// asked returns the rows that a list names, or none if it names the whole experiment.
func (e experiment) asked(list string) []string {
	names := strings.Split(list, ",")
	if slices.Contains(names, e.name) || slices.Contains(names, e.set) {
		return nil
	}
	return slices.DeleteFunc(names, func(name string) bool { return !e.answersTo(name) })
}

// packagesFor spares a short run the building of peers that it does not start.
func packagesFor(chosen []experiment, noPeers bool) string {
	switch {
	case slices.ContainsFunc(chosen, func(e experiment) bool { return e.set != speed && e.set != shapes && e.set != scale }):
		return "./..."
	case !noPeers && slices.ContainsFunc(chosen, func(e experiment) bool { return strings.HasPrefix(e.name, "log-") }):
		return "./nats"
	}
	return ""
}

// choose returns the experiments that a comma-separated list names, or all if it is empty.
func choose(list string) (chosen []experiment, err error) {
	if list == "" {
		return experiments, nil
	}
	names := strings.Split(list, ",")
	for _, name := range names {
		if !slices.ContainsFunc(experiments, func(e experiment) bool { return e.answersTo(name) }) {
			return nil, fmt.Errorf("there is no experiment %q; see --list", name)
		}
	}
	for _, e := range experiments {
		if slices.ContainsFunc(names, e.answersTo) {
			chosen = append(chosen, e)
		}
	}
	return chosen, nil
}
