package sim

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// client is a real caller on a machine of its own.
type client struct {
	world  *world
	caller *caller.Caller
	port   *port
}

// newClient returns a client whose calls fail after a timeout, or never if that is 0.
func (w *world) newClient(timeout time.Duration) *client {
	c := &client{world: w, port: w.newPort()}
	c.caller = caller.New(caller.Config{
		Cluster: clusterID, Key: clientKey, Logs: w.logs, MTU: mtu, Members: w.members.List, Port: c.port, Timeout: timeout,
	})
	c.port.begin(w, func() time.Time { return c.caller.Poll(w.clock()) })
	w.clients = append(w.clients, c)
	return c
}

func (w *world) newPort() *port {
	p := &port{net: &w.net, node: firstClient + w.net.clientNodes, step: func() {}}
	w.net.clientNodes++
	w.net.ports[endpoint{node: p.node}] = p
	return p
}

func (c *client) close() {
	c.caller.Close()
	c.world.must(c.port.Close())
}

// call is one command or query, and how it ended.
type call struct {
	began, ended time.Duration
	done         bool
	results      []wire.Result
	cut          *caller.Cut
	err          error
	then         func(*call)
	world        *world
}

// Complete implements caller.Handler.
func (k *call) Complete(results *caller.Results, err error) {
	if k.done {
		k.world.failf("a call completed twice")
	}
	k.done, k.ended, k.err = true, k.world.now, err
	if err == nil {
		k.cut = results.Cut()
	}
	for err == nil && results.Len() > 0 {
		r := results.Next()
		r.Data = bytes.Clone(r.Data)
		k.results = append(k.results, r)
	}
	if k.then != nil {
		k.then(k)
	}
}

// wait runs the world until the call has succeeded.
func (k *call) wait() []wire.Result {
	k.world.t.Helper()
	k.world.await("a call to complete", func() bool { return k.done })
	k.world.must(k.err)
	return k.results
}

func (c *client) prepare(ops []wire.Op, chained bool) (encoded []byte, described caller.Call, k *call) {
	k = &call{world: c.world, began: c.world.now}
	described = caller.Call{Count: len(ops), Ordered: true, Done: k}
	for i, op := range ops {
		op.Chained = chained && i > 0
		encoded, described.Mask = op.Append(encoded), described.Mask|op.Logs(c.world.logs)
	}
	c.port.wake()
	return encoded, described, k
}

// write submits ops as one atomic command.
func (c *client) write(ops ...wire.Op) *call {
	encoded, described, k := c.prepare(ops, true)
	c.world.must(c.caller.Write(encoded, described))
	return k
}

// append submits a record that may be joined to its neighbours.
func (c *client) append(stream, record string) *call {
	encoded, described, k := c.prepare([]wire.Op{appendTo(stream, record)}, false)
	described.Joinable = true
	c.world.must(c.caller.Write(encoded, described))
	return k
}

func (c *client) read(options caller.ReadOptions, ops ...wire.Op) *call {
	encoded, described, k := c.prepare(ops, false)
	c.world.must(c.caller.Read(encoded, described, options))
	return k
}

// getMany is a linearizable read. As in package client, large values of several shards come from a snapshot.
func (c *client) getMany(gets ...wire.Op) *call {
	whole := &call{world: c.world, began: c.world.now}
	end := func(k *call) {
		whole.done, whole.ended, whole.results, whole.err = true, k.ended, k.results, k.err
		if whole.then != nil {
			whole.then(whole)
		}
	}
	c.read(linearizable, gets...).then = func(k *call) {
		if !slices.ContainsFunc(k.results, func(r wire.Result) bool { return r.Outcome == wire.TooLarge }) {
			end(k)
			return
		}
		c.write(wire.Op{Code: wire.OpSnapshot, Millis: 200}).then = func(k *call) {
			if k.err != nil {
				end(k)
			} else {
				c.read(k.snapshot(), gets...).then = end
			}
		}
	}
	return whole
}

// snapshot returns the options to read the snapshot that the call has taken.
func (k *call) snapshot() caller.ReadOptions {
	if k.cut != nil {
		return caller.ReadOptions{Consistency: wire.AtSnapshot, Cut: k.cut}
	}
	return caller.ReadOptions{Consistency: wire.AtSnapshot, Snapshot: k.results[0].Number}
}

// writeAt and readAt run an op on a shard, whatever its keys.
func (c *client) writeAt(shard uint16, op wire.Op) *call {
	encoded, described, k := c.prepare([]wire.Op{op}, false)
	described.At = caller.AtShard(shard)
	c.world.must(c.caller.Write(encoded, described))
	return k
}

func (c *client) readAt(shard uint16, op wire.Op) *call {
	encoded, described, k := c.prepare([]wire.Op{op}, false)
	described.At = caller.AtShard(shard)
	c.world.must(c.caller.Read(encoded, described, linearizable))
	return k
}

var linearizable = caller.ReadOptions{}

func causalFrom(r *replica) caller.ReadOptions {
	return caller.ReadOptions{Consistency: wire.Causal, Replica: r.id}
}

func put(key, value string) wire.Op {
	return wire.Op{Code: wire.OpPut, Key: []byte(key), Value: []byte(value)}
}

func get(key string) wire.Op    { return wire.Op{Code: wire.OpGet, Key: []byte(key)} }
func remove(key string) wire.Op { return wire.Op{Code: wire.OpDelete, Key: []byte(key)} }

func increment(key string, by int64) wire.Op {
	return wire.Op{Code: wire.OpIncrement, Key: []byte(key), Delta: by}
}

func appendTo(stream, record string) wire.Op {
	return wire.Op{Code: wire.OpAppend, Key: []byte(stream), Value: wire.AppendBytes(nil, []byte(record))}
}

// keyOn returns a key that starts with name and that a log orders.
func (w *world) keyOn(log int, name string) string {
	for i := 0; ; i++ {
		if key := fmt.Sprintf("%s/%d", name, i); wire.LogOf([]byte(key), w.logs) == log%w.logs {
			return key
		}
	}
}

// number returns what a get found, which is 0 for a missing key.
func (w *world) number(r wire.Result) int64 {
	if r.Outcome == wire.Missing {
		return 0
	}
	n, err := strconv.ParseInt(string(r.Data), 10, 64)
	if err != nil || r.Outcome != wire.Found {
		w.failf("a get of a number returned %v %q", r.Outcome, r.Data)
	}
	return n
}

// expect requires a key to hold a value, where "" is none.
func (c *client) expect(key, want string) {
	c.world.t.Helper()
	if got := c.read(linearizable, get(key)).wait()[0]; string(got.Data) != want || got.Outcome.Failed() {
		c.world.failf("an acknowledged write was lost or repeated: %s holds %.40q (%v), want %.40q", key, got.Data, got.Outcome, want)
	}
}
