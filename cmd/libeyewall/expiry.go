package main

// #include "glue.h"
import "C"

import (
	"context"
	"math"
	"time"

	"github.com/eyewall-io/eyewall/client"
)

// timeToLive saturates, so that the client refuses what is too long in its own words.
func timeToLive(millis C.uint64_t) time.Duration {
	return time.Duration(min(uint64(millis), math.MaxInt64/uint64(time.Millisecond))) * time.Millisecond
}

//export eyewall_put_with_ttl
func eyewall_put_with_ttl(handle C.eyewall_client, key, value C.eyewall_bytes, millis C.uint64_t) C.eyewall_code {
	var a arguments
	k, v := a.bytes("key", key), a.bytes("value", value)
	return clients.with(handle.id, &a, func(c *client.Client) error { return c.PutWithTTL(context.Background(), k, v, timeToLive(millis)) })
}

//export eyewall_expire
func eyewall_expire(handle C.eyewall_client, key C.eyewall_bytes, millis C.uint64_t) C.eyewall_code {
	var a arguments
	k := a.bytes("key", key)
	return clients.with(handle.id, &a, func(c *client.Client) error { return c.Expire(context.Background(), k, timeToLive(millis)) })
}

//export eyewall_persist
func eyewall_persist(handle C.eyewall_client, key C.eyewall_bytes) C.eyewall_code {
	var a arguments
	k := a.bytes("key", key)
	return clients.with(handle.id, &a, func(c *client.Client) error { return c.Persist(context.Background(), k) })
}

//export eyewall_ttl
func eyewall_ttl(handle C.eyewall_client, key C.eyewall_bytes, out *C.uint64_t) C.eyewall_code {
	var a arguments
	reset(out)
	a.need("ttl_ms", out != nil)
	k := a.bytes("key", key)
	return clients.with(handle.id, &a, func(c *client.Client) error {
		left, err := c.TTL(context.Background(), k)
		*out = C.uint64_t(left.Milliseconds())
		return err
	})
}

//export eyewall_batch_put_with_ttl
func eyewall_batch_put_with_ttl(handle C.eyewall_batch, key, value C.eyewall_bytes, millis C.uint64_t) C.eyewall_code {
	var a arguments
	k, v := a.bytes("key", key), a.bytes("value", value)
	return extend(handle, &a, func(b *client.Batch) { b.PutWithTTL(k, v, timeToLive(millis)) })
}

//export eyewall_batch_expire
func eyewall_batch_expire(handle C.eyewall_batch, key C.eyewall_bytes, millis C.uint64_t) C.eyewall_code {
	var a arguments
	k := a.bytes("key", key)
	return extend(handle, &a, func(b *client.Batch) { b.Expire(k, timeToLive(millis)) })
}

//export eyewall_batch_persist
func eyewall_batch_persist(handle C.eyewall_batch, key C.eyewall_bytes) C.eyewall_code {
	var a arguments
	k := a.bytes("key", key)
	return extend(handle, &a, func(b *client.Batch) { b.Persist(k) })
}
