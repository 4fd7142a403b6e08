// Command costly sends one of the costliest shapes of batch at a given size, checks
// what the cluster answers, and prints as JSON how long that took.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

func main() {
	file := flag.String("cluster", "", "the cluster file")
	name := flag.String("shape", "", "the shape's name")
	size := flag.Int("size", 1, "the shape's size")
	flag.Parse()
	if err := run(*file, *name, *size); err != nil {
		log.Fatal(err)
	}
}

func run(file, name string, size int) (err error) {
	shape, ok := shapes[name]
	if !ok {
		return fmt.Errorf("there is no shape %q", name)
	}
	ctx := context.Background()
	c, err := client.Open(ctx, client.Config{ClusterFile: file})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	s := &sender{ctx: ctx, client: c}
	// This opens the sessions, which is no part of a shape's cost.
	s.batch.DeleteRange(nil, []byte{0})
	s.batch.Put(bystander, bystander)
	s.send()
	s.read()

	start := time.Now()
	shape(s, size)
	// A write is answered before the store has it, and a read after.
	if s.read(); s.err != nil {
		return s.err
	}
	took := time.Since(start).Seconds()
	return json.NewEncoder(os.Stdout).Encode(bench.Result{
		Workload: name, Seconds: took, Ops: uint64(size), AllOps: uint64(size), OpsPerSec: float64(size) / took,
	})
}

// bystander is a key that no shape deletes.
var bystander = []byte("~")

// sender does nothing after its first error.
type sender struct {
	ctx    context.Context
	client *client.Client
	batch  client.Batch
	err    error
}

func (s *sender) send() {
	if s.err == nil {
		_, s.err = s.client.Apply(s.ctx, &s.batch)
	}
	s.batch.Reset()
}

// sendToFail sends a batch whose last condition does not hold.
func (s *sender) sendToFail() {
	if s.err != nil {
		return
	}
	s.batch.IfAbsent(bystander)
	if s.send(); errors.Is(s.err, client.ErrConditionFailed) {
		s.err = nil
	} else if s.err == nil {
		s.err = errors.New("a condition held that should not have")
	}
}

func (s *sender) read() {
	if s.err == nil {
		_, s.err = s.client.Get(s.ctx, bystander)
	}
}
