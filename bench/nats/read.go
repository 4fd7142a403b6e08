package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/eyewall-io/eyewall/internal/front/bench"
)

// errElsewhere is a consumer that was placed on another server, from which every record would take two hops.
var errElsewhere = errors.New("the consumer is on another server")

// read reads the streams in turn. Only the time from a well-placed consumer's creation to its last record counts.
func (c cluster) read(streams, pull int) (bench.Result, error) {
	cpu := bench.NewRecorder(new(bench.Config))
	var r bench.Result
	for n := range streams {
		js, stream, err := c.open(streamName(n))
		if err != nil {
			return r, err
		}
		records := stream.CachedInfo().State.Msgs
		var took time.Duration
		err = errElsewhere
		for tries := 0; errors.Is(err, errElsewhere) && tries < 100; tries++ {
			took, err = consume(js, streamName(n), records, pull)
		}
		if err != nil {
			return r, err
		}
		r.AllOps, r.Seconds = r.AllOps+records, r.Seconds+took.Seconds()
	}
	r.Ops, r.OpsPerSec, r.CPUSeconds = r.AllOps, float64(r.AllOps)/r.Seconds, cpu.Result().CPUSeconds
	return r, nil
}

func consume(js jetstream.JetStream, name string, records uint64, pull int) (time.Duration, error) {
	start, done := time.Now(), make(chan struct{})
	var seen uint64
	count := func() {
		if seen++; seen == records {
			close(done)
		}
	}
	var stop func()
	var err error
	if pull > 0 {
		stop, err = startPulling(js, name, pull, count)
	} else {
		stop, err = startPushed(js.Conn(), name, count)
	}
	if err != nil {
		return 0, err
	}
	defer stop()
	select {
	case <-done:
		return time.Since(start), nil
	case <-time.After(4 * patience):
		return 0, fmt.Errorf("stream %s was not read in %v", name, 4*patience)
	}
}

func startPulling(js jetstream.JetStream, name string, buffer int, count func()) (stop func(), err error) {
	consumer, err := js.OrderedConsumer(context.Background(), name, jetstream.OrderedConsumerConfig{})
	if err != nil {
		return nil, err
	}
	if placed := consumer.CachedInfo().Cluster; placed != nil && placed.Leader != js.Conn().ConnectedServerName() {
		return nil, errElsewhere
	}
	running, err := consumer.Consume(func(jetstream.Msg) { count() }, jetstream.PullMaxMessages(buffer))
	if err != nil {
		return nil, err
	}
	return running.Stop, nil
}

// startPushed uses the older API, whose ordered consumer is paced by flow control.
func startPushed(conn *nats.Conn, name string, count func()) (stop func(), err error) {
	js, err := conn.JetStream()
	if err != nil {
		return nil, err
	}
	sub, err := js.Subscribe(name, func(*nats.Msg) { count() }, nats.OrderedConsumer(), nats.BindStream(name))
	if err != nil {
		return nil, err
	}
	stop = func() { _ = sub.Unsubscribe() } // the server drops it anyway
	info, err := sub.ConsumerInfo()
	if err == nil && info.Cluster != nil && info.Cluster.Leader != conn.ConnectedServerName() {
		err = errElsewhere
	}
	if err != nil {
		stop()
	}
	return stop, err
}
