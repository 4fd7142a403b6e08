// Command embedded loads a replica from inside its own process, and prints the result as JSON.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"log"
	"os"

	"github.com/eyewall-io/eyewall/internal/front/bench"
	"github.com/eyewall-io/eyewall/node"
)

func main() {
	cfg := bench.Config{Workload: "put", Batch: 1}
	dir := flag.String("dir", "", "the folder of a cluster's only replica")
	flag.DurationVar(&cfg.Duration, "duration", 0, "how long to measure")
	flag.DurationVar(&cfg.Warmup, "warmup", 0, "how long to run before measuring")
	flag.IntVar(&cfg.InFlight, "in-flight", 1, "puts outstanding")
	flag.IntVar(&cfg.Size, "size", 0, "bytes of each value")
	flag.Parse()
	if err := run(*dir, cfg); err != nil {
		log.Fatal(err)
	}
}

func run(dir string, cfg bench.Config) (err error) {
	n, err := node.Open(node.Config{Dir: dir})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.Close()) }()
	c, err := n.Client()
	if err != nil {
		return err
	}
	result, err := bench.Run(context.Background(), c, cfg)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(result)
}
