// Command dragonboat is one of three Dragonboat replicas on loopback. Replica 1
// leads every shard, loads it from inside its own process, prints the result as
// JSON and exits. The others print "ready" and run until they are killed.
package main

import (
	"encoding/binary"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/lni/dragonboat/v4"
	"github.com/lni/dragonboat/v4/config"
	"github.com/lni/dragonboat/v4/logger"
	"github.com/lni/dragonboat/v4/plugin/tan"
	"github.com/lni/dragonboat/v4/statemachine"

	"github.com/eyewall-io/eyewall/internal/front/bench"
)

const leaderID = 1

type settings struct {
	id, basePort, shards, workers uint64
	dir, store                    string
}

func main() {
	var s settings
	var cfg bench.Config
	flag.Uint64Var(&s.id, "id", leaderID, "this replica, from 1 to 3")
	flag.Uint64Var(&s.basePort, "base-port", 0, "replica N listens on this port plus N")
	flag.Uint64Var(&s.shards, "shards", 1, "Raft groups")
	flag.Uint64Var(&s.workers, "workers", 1, "execution workers, and partitions of the log store")
	flag.StringVar(&s.dir, "dir", "", "this replica's folder")
	flag.StringVar(&s.store, "store", "pebble", "the log store: pebble or tan")
	flag.DurationVar(&cfg.Duration, "duration", 0, "how long to measure")
	flag.DurationVar(&cfg.Warmup, "warmup", 0, "how long to run before measuring")
	flag.IntVar(&cfg.InFlight, "in-flight", 1, "proposals outstanding, over all shards")
	flag.IntVar(&cfg.Size, "size", 16, "bytes of each proposal")
	flag.Parse()

	host, err := start(s)
	if err != nil {
		log.Fatal(err)
	}
	if s.id != leaderID {
		fmt.Println("ready")
		select {}
	}
	result, err := load(host, s.shards, cfg)
	if err == nil {
		err = json.NewEncoder(os.Stdout).Encode(result)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func start(s settings) (*dragonboat.NodeHost, error) {
	for _, name := range []string{"dragonboat", "raft", "rsm", "transport", "logdb", "config", "tan", "pebblekv"} {
		logger.GetLogger(name).SetLevel(logger.ERROR)
	}
	members := map[uint64]string{}
	for id := uint64(1); id <= 3; id++ {
		members[id] = fmt.Sprintf("127.0.0.1:%d", s.basePort+id)
	}
	expert := config.GetDefaultExpertConfig()
	expert.Engine.ExecShards, expert.Engine.ApplyShards, expert.LogDB.Shards = s.workers, s.workers, s.workers
	switch s.store {
	case "pebble":
	case "tan":
		expert.LogDBFactory = tan.Factory
	default:
		return nil, fmt.Errorf("there is no log store %q", s.store)
	}
	host, err := dragonboat.NewNodeHost(config.NodeHostConfig{NodeHostDir: s.dir, RTTMillisecond: 20, RaftAddress: members[s.id], Expert: expert})
	if err != nil {
		return nil, err
	}
	// Only the leader-to-be ever stands for election. No snapshots are taken: they would only cost.
	shard := config.Config{ReplicaID: s.id, HeartbeatRTT: 4, ElectionRTT: 30_000}
	if s.id == leaderID {
		shard.ElectionRTT = 10
	}
	for shard.ShardID = 1; shard.ShardID <= s.shards; shard.ShardID++ {
		create := func(_, _ uint64) statemachine.IStateMachine { return new(counter) }
		if err := host.StartReplica(members, false, create, shard); err != nil {
			return nil, err
		}
	}
	return host, nil
}

// counter only counts its entries, as Eyewall's state machine does for the replicate workload.
type counter struct{ n uint64 }

func (c *counter) Update(statemachine.Entry) (statemachine.Result, error) {
	c.n++
	return statemachine.Result{Value: c.n}, nil
}

func (c *counter) Lookup(any) (any, error) { return c.n, nil }
func (c *counter) Close() error            { return nil }

func (c *counter) SaveSnapshot(w io.Writer, _ statemachine.ISnapshotFileCollection, _ <-chan struct{}) error {
	return binary.Write(w, binary.LittleEndian, c.n)
}

func (c *counter) RecoverFromSnapshot(r io.Reader, _ []statemachine.SnapshotFile, _ <-chan struct{}) error {
	return binary.Read(r, binary.LittleEndian, &c.n)
}
