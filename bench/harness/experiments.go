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
const targets, checks, curves = "targets", "checks", "curves"

var experiments = []experiment{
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
	{"elections", checks, "elections under full load, default timeout", elections},
	{"flat", checks, "memory and flashlog over a long run", flat},
	{"idle", checks, "an idle replica's CPU", idle},

	{"optimizations", curves, "each optimization in turn", optimizations},
	{"replicas", curves, "1, 3 and 5 replicas", replicaCounts},
	{"payload", curves, "payload size", payloadSizes},
	{"rocksdb", curves, "RocksDB with no WAL, its own and Eyewall's", writeAheadLogs},
	{"batches", curves, "batches of 1 to 32 keys, unloaded", batchSizes},
	{"ycsb", curves, "YCSB A to F", ycsb},
	{"mixes", curves, "the read-heavy and write-heavy mixes", mixes},
}

// choose returns the experiments that a comma-separated list names, or all if it is empty.
func choose(list string) (chosen []experiment, err error) {
	if list == "" {
		return experiments, nil
	}
	names := strings.Split(list, ",")
	for _, name := range names {
		if !slices.ContainsFunc(experiments, func(e experiment) bool { return name == e.name || name == e.set }) {
			return nil, fmt.Errorf("there is no experiment %q; see --list", name)
		}
	}
	for _, e := range experiments {
		if slices.Contains(names, e.name) || slices.Contains(names, e.set) {
			chosen = append(chosen, e)
		}
	}
	return chosen, nil
}
