package main

// #include "glue.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/eyewall-io/eyewall/client"
)

var changeKinds = map[client.ChangeKind]C.int{
	client.ChangePut: C.EYEWALL_CHANGE_PUT, client.ChangeDelete: C.EYEWALL_CHANGE_DELETE,
	client.ChangeExpire: C.EYEWALL_CHANGE_EXPIRE, client.ChangeDeleteRange: C.EYEWALL_CHANGE_DELETE_RANGE,
}

func visitChange(visit C.eyewall_change_visitor, user C.uintptr_t, c *client.Change) bool {
	change := C.eyewall_change{kind: changeKinds[c.Kind], time_ns: C.int64_t(c.Time.UnixNano()), more: C.bool(c.More), snapshot: C.bool(c.Snapshot)}
	token := append([]byte(c.Token.String()), 0)
	return bool(C.glue_visit_change(visit, user, change, lend(c.Key), C.size_t(len(c.Key)), lend(c.Value), C.size_t(len(c.Value)),
		lend(c.End), C.size_t(len(c.End)), lend(token)))
}

//export glue_watch
func glue_watch(handle C.eyewall_client, prefix C.eyewall_bytes, from *C.const_char, flags, idleMillis C.uint32_t,
	visit C.eyewall_change_visitor, user C.uintptr_t, resume *C.eyewall_buffer,
) C.eyewall_code {
	var a arguments
	reset(resume)
	a.need("visit", visit != nil)
	options := client.WatchOptions{
		Prefix: a.bytes("prefix", prefix), Snapshot: flags&C.EYEWALL_WATCH_SNAPSHOT != 0, UntilNow: flags&C.EYEWALL_WATCH_UNTIL_NOW != 0,
	}
	if unknown := flags &^ (C.EYEWALL_WATCH_SNAPSHOT | C.EYEWALL_WATCH_UNTIL_NOW); unknown != 0 {
		a.fail(fmt.Errorf("%w: the flags %#x are unknown", errInvalid, unknown))
	}
	if token := goString(from); from != nil && token == "" {
		a.fail(fmt.Errorf("%w: from is empty; NULL starts from now", errInvalid))
	} else if err := options.From.UnmarshalText([]byte(token)); err != nil {
		a.fail(err)
	}
	idle := time.Duration(idleMillis) * time.Millisecond
	if idle == 0 || options.UntilNow {
		idle = math.MaxInt64
	}
	return clients.with(handle.id, &a, func(c *client.Client) error {
		w, err := c.Watch(context.Background(), options)
		if err != nil {
			return err
		}
		defer w.Close()
		if err := visitChanges(w, idle, func(c *client.Change) bool { return visitChange(visit, user, c) }); err != nil || resume == nil {
			return err
		}
		return fill(resume, []byte(w.Token().String()))
	})
}

func visitChanges(w *client.Watcher, idle time.Duration, visit func(*client.Change) bool) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	timer := time.AfterFunc(idle, cancel)
	defer timer.Stop()
	for {
		change, err := w.Next(ctx)
		// The visitor's time is not the feed's idleness.
		switch timer.Stop(); {
		case errors.Is(err, io.EOF) || err != nil && ctx.Err() != nil:
			return nil
		case err != nil || !visit(&change):
			return err
		}
		timer.Reset(idle)
	}
}
