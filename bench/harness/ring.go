package main

import (
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/front/bench"
)

// putKeys is how many keys the puts of a sharded cluster are spread over.
const putKeys = 1_000_000

// shardRow is a part of "shard list --json".
type shardRow struct {
	Leader  int    `json:"leader"`
	Moving  bool   `json:"moving"`
	Problem string `json:"problem"`
}

// spread starts the cluster, divides the keys of its puts evenly among shards, and adds hosts until
// it has so many. It returns once nothing moves.
func (c *cluster) spread(shards, hosts int) error {
	if err := c.start(); err != nil || shards == 1 {
		return err
	}
	for id := c.replicas + 1; id <= hosts; id++ {
		if _, err := c.command("host", "add", fmt.Sprint(id, "=", c.address(id)), "--durability", c.durability, "--no-wait"); err != nil {
			return err
		}
		if err := c.startHost(id); err != nil {
			return err
		}
	}
	for n := 1; n < shards; n++ {
		if err := c.split(n * putKeys / shards); err != nil {
			return err
		}
	}
	var list []shardRow
	err := c.servers.await(c.lab.ctx, "the shards and their leaders to be spread", func() bool {
		text, _ := c.command("shard", "list", "--json") // a failure lists none
		list, _ = decode[[]shardRow](text)
		leaders := make([]int, hosts+1)
		for _, s := range list {
			leaders[s.Leader]++
		}
		// A host can lead only shards that it holds, so one may keep a leader more than its share.
		return len(list) == shards && leaders[0] == 0 && slices.Max(leaders) <= shards/hosts+1 &&
			!slices.ContainsFunc(list, func(s shardRow) bool { return s.Moving })
	})
	if err != nil {
		return fmt.Errorf("%w: they are %+v", err, list)
	}
	return nil
}

// split makes a boundary at one of the keys of "eyewall bench".
func (c *cluster) split(key int) error {
	_, err := c.command("shard", "split", string(bench.Key(key)))
	return err
}
