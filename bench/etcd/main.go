// Command etcd puts 8-byte keys and values to the leader of the etcd members that
// its arguments name, over plain gRPC, and prints the result as JSON.
package main

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"log"
	"math"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/eyewall-io/eyewall/internal/front/bench"
)

const (
	keys     = 1_000_000 // as in Eyewall's put workload
	patience = 30 * time.Second
)

func main() {
	var cfg bench.Config
	connections := flag.Int("connections", 1, "connections to the leader")
	flag.DurationVar(&cfg.Duration, "duration", 0, "how long to measure")
	flag.DurationVar(&cfg.Warmup, "warmup", 0, "how long to run before measuring")
	flag.IntVar(&cfg.InFlight, "in-flight", 1, "puts outstanding")
	flag.Float64Var(&cfg.Rate, "rate", 0, "puts a second, on a fixed schedule (default a closed loop)")
	flag.BoolVar(&cfg.Watch, "watch", false, "have a watcher follow the puts")
	flag.Parse()
	if err := run(flag.Args(), max(*connections, 1), cfg); err != nil {
		log.Fatal(err)
	}
}

func dial(addr string) (*grpc.ClientConn, error) {
	// Fixed windows spare both ends the pings that would size them.
	const window = 4 << 20
	return grpc.NewClient("passthrough:///"+addr, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithInitialWindowSize(window), grpc.WithInitialConnWindowSize(window))
}

func leads(addr string) bool {
	conn, err := dial(addr)
	if err != nil {
		return false
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	status, err := etcdserverpb.NewMaintenanceClient(conn).Status(ctx, &etcdserverpb.StatusRequest{})
	return err == nil && status.Leader == status.Header.MemberId
}

func findLeader(members []string) (string, error) {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		for _, addr := range members {
			if leads(addr) {
				return addr, nil
			}
		}
	}
	return "", errors.New("etcd has no leader")
}

func run(members []string, connections int, cfg bench.Config) error {
	leader, err := findLeader(members)
	if err != nil {
		return err
	}
	clients := make([]etcdserverpb.KVClient, connections)
	var delays *bench.Delays
	watching, stop := context.WithCancelCause(context.Background())
	defer stop(nil)
	for i := range clients {
		conn, err := dial(leader)
		if err != nil {
			return err
		}
		defer conn.Close()
		clients[i] = etcdserverpb.NewKVClient(conn)
		if cfg.Watch && i == 0 {
			if delays, err = watch(watching, stop, conn); err != nil {
				return err
			}
		}
	}
	recorder, start := bench.NewRecorder(&cfg), time.Now()
	var running sync.WaitGroup
	var issued atomic.Uint64
	for i := range cfg.InFlight {
		running.Go(func() {
			put := &etcdserverpb.PutRequest{Key: make([]byte, 8), Value: make([]byte, 8)}
			for more := true; more; {
				binary.BigEndian.PutUint64(put.Key, rand.Uint64N(keys))
				binary.BigEndian.PutUint64(put.Value, rand.Uint64())
				began := time.Since(start)
				if cfg.Rate > 0 {
					due := time.Duration(float64(issued.Add(1)) / cfg.Rate * float64(time.Second))
					if due >= cfg.Warmup+cfg.Duration {
						return
					}
					time.Sleep(due - began)
					began = due
				}
				var number uint64
				if delays != nil {
					number = delays.Number(put.Value)
				}
				_, err := clients[i%connections].Put(context.Background(), put)
				if delays != nil && err == nil {
					delays.Acknowledged(number)
				}
				more = recorder.Record(began, time.Since(start), 1, err)
			}
		})
	}
	running.Wait()
	result := recorder.Result()
	if delays != nil {
		ctx, cancel := context.WithTimeout(watching, patience)
		defer cancel()
		if result.Watched, err = delays.Finish(ctx); err != nil {
			return err
		}
	}
	return json.NewEncoder(os.Stdout).Encode(result)
}

// watch follows every key, and returns once the watch is in place. A failure after that goes to fail.
func watch(ctx context.Context, fail func(error), conn *grpc.ClientConn) (*bench.Delays, error) {
	stream, err := etcdserverpb.NewWatchClient(conn).Watch(ctx, grpc.MaxCallRecvMsgSize(math.MaxInt32))
	if err != nil {
		return nil, err
	}
	everything := &etcdserverpb.WatchCreateRequest{Key: []byte{0}, RangeEnd: []byte{0}}
	if err := stream.Send(&etcdserverpb.WatchRequest{RequestUnion: &etcdserverpb.WatchRequest_CreateRequest{CreateRequest: everything}}); err != nil {
		return nil, err
	}
	if _, err := stream.Recv(); err != nil {
		return nil, err
	}
	delays := bench.NewDelays()
	go func() {
		for {
			response, err := stream.Recv()
			if err != nil {
				fail(err)
				return
			}
			for _, event := range response.Events {
				delays.Seen(event.Kv.Value)
			}
		}
	}()
	return delays, nil
}
