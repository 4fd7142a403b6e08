//go:build cgo

package client_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func describeRecords(records []client.Record) string {
	var s strings.Builder
	for _, r := range records {
		fmt.Fprintf(&s, "%d=%s ", r.Offset, r.Data)
	}
	return s.String()
}

func wantOffset(t *testing.T, err, kind error, offset uint64) {
	t.Helper()
	wantError(t, err, kind)
	if e, ok := errors.AsType[*client.OffsetError](err); !ok || e.Offset != offset {
		t.Fatalf("got %v, want offset %d", err, offset)
	}
}

func testStreams(t *testing.T, c *client.Client) {
	ctx, s := t.Context(), c.Stream("streams/a")
	wantError(t, errOf(collect(s.Read(ctx, 0))), client.ErrNoStream)
	want(t, must(s.Append(ctx, []byte("a"), nil))(t), 0)
	want(t, must(s.Append(ctx, []byte("c")))(t), 2)
	wantOffset(t, s.AppendAt(ctx, 2, []byte("late")), client.ErrWrongOffset, 3)
	check(t, s.AppendAt(ctx, 3, []byte("d")))
	want(t, describeRecords(must(collect(s.Read(ctx, 0)))(t)), "0=a 1= 2=c 3=d ")
	want(t, len(must(collect(s.Read(ctx, 9)))(t)), 0)

	wantError(t, s.Trim(ctx, client.Oldest), client.ErrInvalid)
	check(t, s.Trim(ctx, 2))
	wantOffset(t, errOf(collect(s.Read(ctx, 1))), client.ErrTrimmed, 2)
	want(t, describeRecords(must(collect(s.Via(c.Reading(client.Causal)).Read(ctx, client.Oldest)))(t)), "2=c 3=d ")
	list := must(collect(c.Streams(ctx, "streams/")))(t)
	want(t, len(list), 1)
	want(t, list[0], client.StreamInfo{Name: "streams/a", First: 2, Next: 4, Bytes: 2})
	check(t, s.Delete(ctx))
	wantError(t, errOf(s.Info(ctx)), client.ErrNoStream)
}

func testFencing(t *testing.T, c *client.Client) {
	ctx, s, record := t.Context(), c.Stream("fencing"), []byte("r")
	old := must(s.Fence(ctx))(t)
	must(old.Append(ctx, record))(t)
	w := must(s.Fence(ctx))(t)
	want(t, w.Start.Next, 1)

	var b client.Batch
	b.Append(old.Stream, record)
	for _, err := range []error{errOf(old.Append(ctx, record)), errOf(s.Append(ctx, record)), old.Trim(ctx, 1), old.Delete(ctx), errOf(c.Apply(ctx, &b))} {
		wantError(t, err, client.ErrFenced)
	}
	want(t, must(w.Append(ctx, record))(t), 1)
}

func testFollow(t *testing.T, c *client.Client) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	s := c.Stream("follow")
	next, stop := iter.Pull2(s.Follow(ctx, client.Oldest))
	defer stop()
	later := func(f func() error) {
		time.AfterFunc(20*time.Millisecond, func() { // most likely once the read is parked
			if err := f(); err != nil {
				t.Error(err)
			}
		})
	}
	for i := range uint64(3) {
		later(func() error { return s.AppendAsync(t.Context(), []byte("r"), nil) })
		record, err, _ := next()
		check(t, err)
		want(t, record.Offset, i)
	}
	later(func() error { cancel(); return nil })
	_, err, _ := next()
	wantError(t, err, context.Canceled)

	for _, err = range s.Follow(t.Context(), 2) {
		if err == nil {
			check(t, s.Delete(t.Context()))
		}
	}
	wantError(t, err, client.ErrNoStream)
}

// The new stream has passed the reader's offset, which must not hide that the old one is gone.
func testAStreamMadeAgain(t *testing.T, c *client.Client) {
	ctx, s, page := t.Context(), c.Stream("again"), make([]byte, 300<<10)
	for _, read := range []func(context.Context, uint64) iter.Seq2[client.Record, error]{s.Read, s.Follow} {
		must(s.Append(ctx, page, page))(t)
		next, stop := iter.Pull2(read(ctx, 0))
		_, err, _ := next()
		check(t, err)
		check(t, s.Delete(ctx))
		must(s.Append(ctx, nil, nil, nil))(t)
		_, err, _ = next()
		stop()
		wantError(t, err, client.ErrNoStream)
		check(t, s.Delete(ctx))
	}
}

// Neighbouring appends travel as one op, and each must still learn its own offset or failure.
func testPipelinedAppends(t *testing.T, c *client.Client) {
	const count = 5000
	ctx := t.Context()
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	streams := []*client.Stream{c.Stream("joined/a"), c.Stream("joined/b"), c.Stream("joined/fenced")}
	_, err := streams[2].Fence(ctx)
	check(t, err)

	var pending sync.WaitGroup
	offsets, errs := make([]uint64, count), make([]error, count)
	streamOf := func(i int) int { return i / 37 % len(streams) }
	for i := range count {
		callCtx := ctx
		if i%11 == 0 {
			callCtx = cancelled
		}
		done := func(offset uint64, err error) {
			offsets[i], errs[i] = offset, err
			pending.Done()
		}
		pending.Add(1)
		if err := streams[streamOf(i)].AppendAsync(callCtx, strconv.AppendInt(nil, int64(i), 10), done); err != nil {
			done(0, err)
		}
	}
	pending.Wait()

	var stored [2][]string
	for n := range stored {
		for record, err := range streams[n].Read(ctx, 0) {
			check(t, err)
			stored[n] = append(stored[n], string(record.Data))
		}
	}
	appended := 0
	for i := range count {
		switch n := streamOf(i); {
		case i%11 == 0:
			wantError(t, errs[i], context.Canceled)
		case n == 2:
			wantError(t, errs[i], client.ErrFenced)
		default:
			check(t, errs[i])
			want(t, stored[n][offsets[i]], strconv.Itoa(i))
			appended++
		}
	}
	want(t, len(stored[0])+len(stored[1]), appended)
}

func testRetention(t *testing.T, c *client.Client) {
	ctx, s := t.Context(), c.Stream("retention")
	must(s.Append(ctx, []byte("old")))(t)
	retention := client.Retention{Bytes: 1 << 20, Age: time.Millisecond}
	check(t, s.Retain(ctx, retention))
	rig.Eventually(t, "the record to age out", func() bool {
		return must(s.Info(ctx))(t) == client.StreamInfo{Name: "retention", First: 1, Next: 1, Retention: retention}
	})
}
