package main

const (
	replicate16 = "--workload replicate --size 16"
	put8        = "--workload put --size 8"
)

func againstDragonboat(durability string, inFlight int, g goal) func(*lab) error {
	return func(l *lab) error {
		l.note(dragonboatNote)
		against := "Dragonboat on the same disk"
		if durability == memory {
			against = "Dragonboat on tmpfs"
			l.note("Only Eyewall's arena is on tmpfs: its flashlog is on the disk. Dragonboat's files on tmpfs are not in its peak memory.")
		}
		theirs, err := l.best(g, l.dragonboats(durability, inFlight)...)
		if err != nil {
			return err
		}
		return l.duel(g, against, l.cluster(cluster{durability: durability}).trial("Eyewall", inFlight, replicate16), theirs)
	}
}

func againstEtcd(l *lab) error {
	l.note("etcd is three members, and a client process that puts straight to the leader over gRPC, without TLS. " +
		"Both sides write random keys out of a million, and start each run empty.")
	g := goal{ratio: 8}
	theirs, err := l.best(g, l.etcd(1, mostInFlight/4), l.etcd(1, mostInFlight), l.etcd(8, mostInFlight))
	if err != nil {
		return err
	}
	c := l.cluster(cluster{durability: disk})
	return l.duel(g, "etcd", c.afresh(c.trial("Eyewall", mostInFlight, put8)), theirs)
}

func againstOneRocksDB(l *lab) error {
	l.note(dbBenchNote)
	l.note("The embedded replica is one process: a node, and that node's own client. It too starts each run empty.")
	g := goal{ratio: 0.9}
	theirs, err := l.best(g, l.dbBench("RocksDB, no WAL", fill{size: 8}), l.dbBench("RocksDB, no WAL", fill{size: 8, threads: 2}))
	if err != nil {
		return err
	}
	return l.duel(g, "RocksDB with no WAL", l.embedded("Eyewall, embedded", mostInFlight, 8), theirs)
}

func againstThreeRocksDBs(l *lab) error {
	l.note(dbBenchNote)
	l.note("The rate is the mean of the three. An operation's CPU time is that of all three, as it is for the replicas.")
	c := l.cluster(cluster{durability: memory})
	return l.duel(goal{ratio: 0.75}, "each of three no-WAL RocksDBs at once",
		c.afresh(c.trial("Eyewall", mostInFlight, put8)), l.dbBench("three RocksDBs, no WAL", fill{size: 8, copies: 3}))
}

func againstUDP(l *lab) error {
	l.note("Each 16-byte request has a datagram of its own. With DPDK, the client and the replicas are all joined by net_memif.")
	const flags = replicate16 + " --unpacked"
	return l.duel(goal{ratio: 2}, "kernel UDP, likewise",
		l.cluster(cluster{durability: memory, dpdk: true}).trial("DPDK", mostInFlight, flags),
		l.cluster(cluster{durability: memory}).trial("UDP", mostInFlight, flags))
}

func appendAgainstReplicate(l *lab) error {
	l.note("Records go to one stream on each log.")
	c := l.cluster(cluster{durability: memory})
	return l.duel(goal{ratio: 0.5}, "replicate",
		c.trial("append", mostInFlight, "--workload append --size 16"), c.trial("replicate", mostInFlight, replicate16))
}
