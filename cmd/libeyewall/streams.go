package main

// #include "glue.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/client"
)

const anyOffset = math.MaxUint64

// stream is a handle's Stream, which a fence replaces with the Writer's.
type stream struct {
	atomic.Pointer[client.Stream]
	// fencing makes the handle keep the later of two fences.
	fencing sync.Mutex
}

var streams = newTable[*stream]("stream")

func streamInfo(info client.StreamInfo) C.eyewall_stream_info {
	return C.eyewall_stream_info{first: C.uint64_t(info.First), next: C.uint64_t(info.Next), bytes: C.uint64_t(info.Bytes)}
}

//export eyewall_stream_open
func eyewall_stream_open(handle C.eyewall_client, name C.eyewall_bytes, out *C.eyewall_stream) C.eyewall_code {
	var a arguments
	reset(out)
	a.need("stream", out != nil)
	n := a.bytes("name", name)
	return clients.with(handle.id, &a, func(c *client.Client) error {
		s := new(stream)
		s.Store(c.Stream(string(n)))
		out.id = streams.add(s)
		return nil
	})
}

//export eyewall_stream_close
func eyewall_stream_close(handle C.eyewall_stream) C.eyewall_code {
	return streams.close(handle.id, nil)
}

//export eyewall_stream_fence
func eyewall_stream_fence(handle C.eyewall_stream, next *C.uint64_t) C.eyewall_code {
	reset(next)
	return streams.with(handle.id, nil, func(s *stream) error {
		s.fencing.Lock()
		defer s.fencing.Unlock()
		w, err := s.Load().Fence(context.Background())
		if err != nil {
			return err
		}
		if s.Store(w.Stream); next != nil {
			*next = C.uint64_t(w.Start.Next)
		}
		return nil
	})
}

//export eyewall_stream_append
func eyewall_stream_append(handle C.eyewall_stream, offset C.uint64_t, records *C.const_bytes, count C.size_t, first *C.uint64_t) C.eyewall_code {
	var a arguments
	reset(first)
	list := a.records(records, count)
	return streams.with(handle.id, &a, func(s *stream) (err error) {
		at := uint64(offset)
		if at == anyOffset {
			at, err = s.Load().Append(context.Background(), list...)
		} else {
			err = s.Load().AppendAt(context.Background(), at, list...)
		}
		if err == nil && first != nil {
			*first = C.uint64_t(at)
		}
		return err
	})
}

func visitRecord(visit C.eyewall_record_visitor, user C.uintptr_t, r client.Record) bool {
	return bool(C.glue_visit_record(visit, user, C.uint64_t(r.Offset), lend(r.Data), C.size_t(len(r.Data))))
}

//export glue_stream_read
func glue_stream_read(handle C.eyewall_stream, from C.uint64_t, visit C.eyewall_record_visitor, user C.uintptr_t) C.eyewall_code {
	var a arguments
	a.need("visit", visit != nil)
	return streams.with(handle.id, &a, func(s *stream) error {
		for record, err := range s.Load().Read(context.Background(), uint64(from)) {
			if err != nil || !visitRecord(visit, user, record) {
				return err
			}
		}
		return nil
	})
}

//export glue_stream_follow
func glue_stream_follow(handle C.eyewall_stream, from C.uint64_t, idleMillis C.uint32_t, visit C.eyewall_record_visitor, user C.uintptr_t) C.eyewall_code {
	var a arguments
	a.need("visit", visit != nil)
	idle := time.Duration(idleMillis) * time.Millisecond
	if idle == 0 {
		idle = math.MaxInt64
	}
	return streams.with(handle.id, &a, func(s *stream) error {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		timer := time.AfterFunc(idle, cancel)
		defer timer.Stop()
		for record, err := range s.Load().Follow(ctx, uint64(from)) {
			if errors.Is(err, context.Canceled) {
				return errIdle
			}
			// The visitor's time is not the stream's idleness.
			if timer.Stop(); err != nil || !visitRecord(visit, user, record) {
				return err
			}
			timer.Reset(idle)
		}
		return nil
	})
}

//export eyewall_stream_stat
func eyewall_stream_stat(handle C.eyewall_stream, out *C.eyewall_stream_info) C.eyewall_code {
	var a arguments
	reset(out)
	a.need("info", out != nil)
	return streams.with(handle.id, &a, func(s *stream) error {
		info, err := s.Load().Info(context.Background())
		if err == nil {
			*out = streamInfo(info)
		}
		return err
	})
}

//export eyewall_stream_trim
func eyewall_stream_trim(handle C.eyewall_stream, before C.uint64_t) C.eyewall_code {
	return streams.with(handle.id, nil, func(s *stream) error { return s.Load().Trim(context.Background(), uint64(before)) })
}

//export eyewall_stream_retain
func eyewall_stream_retain(handle C.eyewall_stream, bytes, ageMillis C.uint64_t) C.eyewall_code {
	return streams.with(handle.id, nil, func(s *stream) error {
		if uint64(ageMillis) > uint64(math.MaxInt64/time.Millisecond) {
			return fmt.Errorf("%w: an age of %d ms is too long; 0 sets no limit", errInvalid, ageMillis)
		}
		return s.Load().Retain(context.Background(), client.Retention{Bytes: uint64(bytes), Age: time.Duration(ageMillis) * time.Millisecond})
	})
}

//export eyewall_stream_delete
func eyewall_stream_delete(handle C.eyewall_stream) C.eyewall_code {
	return streams.with(handle.id, nil, func(s *stream) error { return s.Load().Delete(context.Background()) })
}

//export glue_list_streams
func glue_list_streams(handle C.eyewall_client, prefix C.eyewall_bytes, visit C.eyewall_stream_visitor, user C.uintptr_t) C.eyewall_code {
	var a arguments
	a.need("visit", visit != nil)
	p := a.bytes("prefix", prefix)
	return clients.with(handle.id, &a, func(c *client.Client) error {
		for info, err := range c.Streams(context.Background(), string(p)) {
			if err != nil || !C.glue_visit_stream(visit, user, lend([]byte(info.Name)), C.size_t(len(info.Name)), streamInfo(info)) {
				return err
			}
		}
		return nil
	})
}
