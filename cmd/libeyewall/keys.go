package main

// #include "glue.h"
import "C"

import (
	"cmp"
	"context"
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/dataplane/udp"
)

const defaultTimeout = 10 * time.Second

var clients = newTable[*client.Client]("client")

func openClient(ctx context.Context, clusterFile string, timeoutMillis C.uint32_t, out *C.eyewall_client) error {
	// A call from C is tied to its thread, which had best wait on the socket itself.
	c, err := client.Open(ctx, client.Config{
		ClusterFile: clusterFile, Dataplane: udp.Open, LocalAddr: netip.IPv4Unspecified(),
		Timeout: cmp.Or(time.Duration(timeoutMillis)*time.Millisecond, defaultTimeout),
	})
	if err == nil {
		out.id = clients.add(c)
	}
	return err
}

//export eyewall_client_open
func eyewall_client_open(clusterFile *C.const_char, timeoutMillis C.uint32_t, out *C.eyewall_client) C.eyewall_code {
	var a arguments
	reset(out)
	a.need("client", out != nil)
	path := a.text("cluster_file", clusterFile)
	return call(func() error {
		if a.err != nil {
			return a.err
		}
		return openClient(context.Background(), path, timeoutMillis, out)
	})
}

//export eyewall_client_close
func eyewall_client_close(handle C.eyewall_client) C.eyewall_code {
	return clients.close(handle.id, (*client.Client).Close)
}

//export eyewall_put
func eyewall_put(handle C.eyewall_client, key, value C.eyewall_bytes) C.eyewall_code {
	var a arguments
	k, v := a.bytes("key", key), a.bytes("value", value)
	return clients.with(handle.id, &a, func(c *client.Client) error { return c.Put(context.Background(), k, v) })
}

//export eyewall_get
func eyewall_get(handle C.eyewall_client, key C.eyewall_bytes, out *C.eyewall_buffer) C.eyewall_code {
	var a arguments
	reset(out)
	a.need("value", out != nil)
	k := a.bytes("key", key)
	return clients.with(handle.id, &a, func(c *client.Client) error {
		value, err := c.Get(context.Background(), k)
		if err != nil {
			return err
		}
		return fill(out, value)
	})
}

//export eyewall_delete
func eyewall_delete(handle C.eyewall_client, key C.eyewall_bytes) C.eyewall_code {
	var a arguments
	k := a.bytes("key", key)
	return clients.with(handle.id, &a, func(c *client.Client) error { return c.Delete(context.Background(), k) })
}

//export glue_scan
func glue_scan(handle C.eyewall_client, from, to C.eyewall_bytes, visit C.eyewall_pair_visitor, user C.uintptr_t) C.eyewall_code {
	var a arguments
	a.need("visit", visit != nil)
	keys := client.Range{From: a.bytes("from", from), To: a.bytes("to", to)}
	return clients.with(handle.id, &a, func(c *client.Client) error {
		for p, err := range c.Scan(context.Background(), keys) {
			if err != nil || !C.glue_visit_pair(visit, user, lend(p.Key), C.size_t(len(p.Key)), lend(p.Value), C.size_t(len(p.Value))) {
				return err
			}
		}
		return nil
	})
}
