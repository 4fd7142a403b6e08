package main

// #include "glue.h"
import "C"

import (
	"context"
	"sync"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/storage/writebatch"
)

type batch struct {
	mu  sync.Mutex
	ops client.Batch
	// failed is why an operation is missing. A batch with a hole must never be applied.
	failed error
}

var batches = newTable[*batch]("batch")

// extend is the body of a function that adds operations.
func extend(handle C.eyewall_batch, a *arguments, add func(*client.Batch)) C.eyewall_code {
	return batches.with(handle.id, nil, func(b *batch) error {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.failed == nil && a.err == nil {
			add(&b.ops)
			a.fail(b.ops.Err())
		}
		if b.failed == nil {
			b.failed = a.err
		}
		return b.failed
	})
}

//export eyewall_batch_open
func eyewall_batch_open(out *C.eyewall_batch) C.eyewall_code {
	var a arguments
	a.need("batch", out != nil)
	return call(func() error {
		if a.err == nil {
			out.id = batches.add(new(batch))
		}
		return a.err
	})
}

//export eyewall_batch_close
func eyewall_batch_close(handle C.eyewall_batch) C.eyewall_code {
	return batches.close(handle.id, nil)
}

//export eyewall_batch_put
func eyewall_batch_put(handle C.eyewall_batch, key, value C.eyewall_bytes) C.eyewall_code {
	var a arguments
	k, v := a.bytes("key", key), a.bytes("value", value)
	return extend(handle, &a, func(b *client.Batch) { b.Put(k, v) })
}

//export eyewall_batch_delete
func eyewall_batch_delete(handle C.eyewall_batch, key C.eyewall_bytes) C.eyewall_code {
	var a arguments
	k := a.bytes("key", key)
	return extend(handle, &a, func(b *client.Batch) { b.Delete(k) })
}

//export eyewall_batch_delete_range
func eyewall_batch_delete_range(handle C.eyewall_batch, from, to C.eyewall_bytes) C.eyewall_code {
	var a arguments
	f, t := a.bytes("from", from), a.bytes("to", to)
	return extend(handle, &a, func(b *client.Batch) { b.DeleteRange(f, t) })
}

//export eyewall_batch_if_equal
func eyewall_batch_if_equal(handle C.eyewall_batch, key, value C.eyewall_bytes) C.eyewall_code {
	var a arguments
	k, v := a.bytes("key", key), a.bytes("value", value)
	return extend(handle, &a, func(b *client.Batch) { b.IfEqual(k, v) })
}

//export eyewall_batch_if_absent
func eyewall_batch_if_absent(handle C.eyewall_batch, key C.eyewall_bytes) C.eyewall_code {
	var a arguments
	k := a.bytes("key", key)
	return extend(handle, &a, func(b *client.Batch) { b.IfAbsent(k) })
}

//export eyewall_batch_append
func eyewall_batch_append(handle C.eyewall_batch, to C.eyewall_stream, offset C.uint64_t, records *C.const_bytes, count C.size_t) C.eyewall_code {
	s, err := streams.get(to.id)
	a := arguments{err: err}
	list := a.records(records, count)
	return extend(handle, &a, func(b *client.Batch) {
		if offset == anyOffset {
			b.Append(s.Load(), list...)
		} else {
			b.AppendAt(s.Load(), uint64(offset), list...)
		}
	})
}

//export eyewall_batch_add_rocksdb
func eyewall_batch_add_rocksdb(handle C.eyewall_batch, writeBatch C.eyewall_bytes) C.eyewall_code {
	var a arguments
	data := a.bytes("write_batch", writeBatch)
	return extend(handle, &a, func(b *client.Batch) { a.fail(writebatch.Parse(data, b)) })
}

//export eyewall_apply
func eyewall_apply(handle C.eyewall_client, operations C.eyewall_batch) C.eyewall_code {
	b, err := batches.get(operations.id)
	return clients.with(handle.id, &arguments{err: err}, func(c *client.Client) error {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.failed != nil {
			return b.failed
		}
		_, err := c.Apply(context.Background(), &b.ops)
		return err
	})
}
