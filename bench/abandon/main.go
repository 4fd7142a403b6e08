// Command abandon plays clients that each send one request and are never heard
// from again, and prints as JSON how many the cluster took. It speaks the wire
// protocol itself, because a real client finishes what it starts.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"log"
	"os"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

func main() {
	var cfg bench.Config
	file := flag.String("cluster", "", "the cluster file")
	leader := flag.Uint("leader", 1, "the id of the replica that serves")
	half := flag.Bool("half-sent", false, "send only the first piece of a longer request")
	flag.DurationVar(&cfg.Duration, "duration", 0, "how long to measure")
	flag.DurationVar(&cfg.Warmup, "warmup", 0, "how long to run before measuring")
	flag.IntVar(&cfg.InFlight, "in-flight", 1, "clients at a time")
	flag.Parse()
	if err := run(*file, uint16(*leader), *half, &cfg); err != nil {
		log.Fatal(err)
	}
}

func run(file string, leader uint16, half bool, cfg *bench.Config) error {
	cluster, err := config.LoadCluster(file)
	if err != nil {
		return err
	}
	c, err := newCrowd(&cluster, leader, half)
	if err != nil {
		return err
	}
	result := c.run(cfg)
	return errors.Join(c.port.Close(), json.NewEncoder(os.Stdout).Encode(result))
}
