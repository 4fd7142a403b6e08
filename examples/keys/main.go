// Keys opens two accounts and moves money between them in one atomic batch.
//
//	go run ./examples/keys D/cluster.toml
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/eyewall-io/eyewall/client"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: keys CLUSTER.toml")
	}
	if err := run(context.Background(), os.Args[1], os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, clusterFile string, out io.Writer) error {
	c, err := client.Open(ctx, client.Config{ClusterFile: clusterFile, Timeout: 30 * time.Second})
	if err != nil {
		return err
	}
	defer c.Close()

	ada, bob := []byte("example/ada"), []byte("example/bob")
	for _, account := range [][]byte{ada, bob} {
		if err := c.Put(ctx, account, []byte("100")); err != nil {
			return err
		}
	}

	var transfer client.Batch
	transfer.IfEqual(ada, []byte("100"))
	transfer.Increment(ada, -30)
	transfer.Increment(bob, 30)
	if _, err := c.Apply(ctx, &transfer); err != nil {
		return err
	}

	// Any replica may answer, and whichever does has seen this client's writes.
	for pair, err := range c.Reading(client.Causal).Scan(ctx, client.Range{Prefix: []byte("example/")}) {
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s has %s\n", pair.Key, pair.Value)
	}
	return nil
}
