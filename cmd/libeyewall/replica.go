package main

// #include "glue.h"
import "C"

import (
	"context"

	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

var replicas = newTable[*replica.Host]("replica")

//export eyewall_replica_open
func eyewall_replica_open(dir *C.const_char, out *C.eyewall_replica) C.eyewall_code {
	var a arguments
	reset(out)
	a.need("replica", out != nil)
	path := a.text("dir", dir)
	return call(func() error {
		if a.err != nil {
			return a.err
		}
		r, err := replica.Open(replica.Config{Dir: path})
		if err == nil {
			out.id = replicas.add(r)
		}
		return err
	})
}

//export eyewall_replica_client
func eyewall_replica_client(handle C.eyewall_replica, timeoutMillis C.uint32_t, out *C.eyewall_client) C.eyewall_code {
	var a arguments
	reset(out)
	a.need("client", out != nil)
	return replicas.with(handle.id, &a, func(r *replica.Host) error {
		cluster := r.Cluster()
		return openClient(inhouse.With(context.Background(), inhouse.Options{Cluster: &cluster}), "", timeoutMillis, out)
	})
}

//export eyewall_replica_check
func eyewall_replica_check(handle C.eyewall_replica) C.eyewall_code {
	return replicas.with(handle.id, nil, (*replica.Host).Err)
}

//export eyewall_replica_close
func eyewall_replica_close(handle C.eyewall_replica) C.eyewall_code {
	return replicas.close(handle.id, (*replica.Host).Close)
}
