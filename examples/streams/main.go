// Streams takes a stream over, appends to it, and follows it as the records arrive.
//
//	go run ./examples/streams D/cluster.toml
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
		log.Fatal("usage: streams CLUSTER.toml")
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

	// From here on, any earlier writer's appends fail with ErrFenced.
	orders, err := c.Stream("example/orders").Fence(ctx)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	events := []string{"placed", "paid", "shipped"}
	for _, event := range events {
		err := orders.AppendAsync(ctx, []byte(event), func(_ uint64, err error) {
			if err != nil {
				stop(err)
			}
		})
		if err != nil {
			return err
		}
	}

	end := orders.Start.Next + uint64(len(events))
	for record, err := range orders.Follow(ctx, orders.Start.Next) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			return err
		}
		fmt.Fprintf(out, "%d %s\n", record.Offset, record.Data)
		if record.Offset+1 == end {
			break
		}
	}
	return orders.Trim(ctx, end)
}
