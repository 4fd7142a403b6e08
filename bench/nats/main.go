// Command nats is a NATS server, or a load on three of them that prints its result as JSON.
//
//	nats [flags] serve|append|read
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/eyewall-io/eyewall/internal/front/bench"
)

const (
	replicas = 3
	patience = 30 * time.Second
)

// cluster is the first of its ports. A server is named by its number, from 0.
type cluster int

func (c cluster) clientPort(id int) int { return int(c) + id }
func (c cluster) routePort(id int) int  { return int(c) + replicas + id }

func loopback(port int) string { return fmt.Sprint("nats://127.0.0.1:", port) }
func streamName(n int) string  { return fmt.Sprint("s", n) }

func main() {
	var cfg bench.Config
	port := flag.Int("base-port", 0, "the first of the cluster's six ports")
	id := flag.Int("id", 0, "serve: this server's number, from 0")
	dir := flag.String("dir", "", "serve: the folder for its files")
	syncAlways := flag.Bool("sync", false, "serve: sync before every acknowledgement")
	flag.IntVar(&cfg.Streams, "streams", 1, "how many streams there are")
	flag.DurationVar(&cfg.Duration, "duration", 0, "append: how long to measure")
	flag.DurationVar(&cfg.Warmup, "warmup", 0, "append: how long to run before measuring")
	flag.IntVar(&cfg.InFlight, "in-flight", 1, "append: records outstanding")
	flag.IntVar(&cfg.Size, "size", 1024, "append: bytes of each record")
	flag.IntVar(&cfg.Batch, "batch", 0, "append: use fast batches, acknowledged every so many records")
	pull := flag.Int("pull", 0, "read: the records that the consumer buffers; 0 has the server push them")
	flag.Parse()

	var result bench.Result
	var err error
	switch c := cluster(*port); flag.Arg(0) {
	case "serve":
		err = c.serve(*id, *dir, *syncAlways)
	case "append":
		result, err = c.append(cfg)
	case "read":
		result, err = c.read(cfg.Streams, *pull)
	default:
		err = errors.New("the last argument must be serve, append or read")
	}
	if err == nil {
		err = json.NewEncoder(os.Stdout).Encode(result)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func (c cluster) serve(id int, dir string, syncAlways bool) error {
	var routes []string
	for peer := range replicas {
		if peer != id {
			routes = append(routes, loopback(c.routePort(peer)))
		}
	}
	s, err := server.NewServer(&server.Options{
		ServerName: strconv.Itoa(id), Host: "127.0.0.1", Port: c.clientPort(id),
		JetStream: true, StoreDir: dir, SyncAlways: syncAlways,
		// A reader with a large buffer must not be dropped as slow.
		MaxPending: 1 << 30,
		Cluster:    server.ClusterOpts{Name: "bench", Host: "127.0.0.1", Port: c.routePort(id)},
		Routes:     server.RoutesFromStr(strings.Join(routes, ",")),
	})
	if err != nil {
		return err
	}
	s.ConfigureLogger()
	s.Start()
	s.WaitForShutdown()
	return errors.New("the server has shut down")
}

func (c cluster) connect(id int) (jetstream.JetStream, error) {
	conn, err := nats.Connect(loopback(c.clientPort(id)), nats.NoReconnect(), nats.WriteBufferSize(256<<10))
	if err != nil {
		return nil, err
	}
	return jetstream.New(conn)
}

// open creates a stream if need be, and connects to its leader, which saves every record a hop.
func (c cluster) open(name string) (js jetstream.JetStream, stream jetstream.Stream, err error) {
	attempt := func() error {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		first, err := c.connect(0)
		if err != nil {
			return err
		}
		defer first.Conn().Close()
		stream, err = first.Stream(ctx, name)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			stream, err = first.CreateStream(ctx, jetstream.StreamConfig{Name: name, Replicas: replicas, Storage: jetstream.FileStorage, AllowBatchPublish: true})
		}
		if err != nil {
			return err
		}
		leader, err := strconv.Atoi(stream.CachedInfo().Cluster.Leader)
		if err != nil {
			return errors.New("it has no leader")
		}
		if js, err = c.connect(leader); err == nil {
			stream, err = js.Stream(ctx, name)
		}
		return err
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		if err = attempt(); err == nil {
			return js, stream, nil
		}
		if time.Now().After(deadline) {
			return nil, nil, fmt.Errorf("opening stream %s: %w", name, err)
		}
	}
}
