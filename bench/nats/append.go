package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/eyewall-io/eyewall/internal/front/bench"
)

// The operations of a fast batch, as its reply subjects number them.
const batchStart, batchAppend, batchEnd = "0", "1", "3"

// publisher keeps a window of one stream's records in flight. It reads the
// acknowledgements itself: PublishAsync costs more, and has no fast batches.
type publisher struct {
	conn        *nats.Conn
	stream      jetstream.Stream
	name, inbox string
	answers     chan *nats.Msg
	// batch is how many records an answer covers, or 0 outside fast batches.
	batch int
	// began holds when each record of the window was sent.
	began       []time.Duration
	sent, acked uint64
}

func (c cluster) append(cfg bench.Config) (bench.Result, error) {
	window := max(cfg.InFlight/cfg.Streams, 1)
	publishers := make([]*publisher, cfg.Streams)
	for n := range publishers {
		js, stream, err := c.open(streamName(n))
		if err != nil {
			return bench.Result{}, err
		}
		p := &publisher{
			conn: js.Conn(), stream: stream, name: streamName(n), inbox: fmt.Sprint("a", n),
			answers: make(chan *nats.Msg, window+2), batch: min(cfg.Batch, window), began: make([]time.Duration, window),
		}
		if _, err := p.conn.ChanSubscribe(p.inbox+".>", p.answers); err != nil {
			return bench.Result{}, err
		}
		publishers[n] = p
	}
	noise := bench.NewNoise(cfg.Size)
	recorder, start := bench.NewRecorder(&cfg), time.Now()
	failures := make([]error, len(publishers))
	var running sync.WaitGroup
	for n, p := range publishers {
		running.Go(func() {
			if failures[n] = p.run(func() []byte { return noise.Next(cfg.Size) }, recorder, start); failures[n] == nil {
				failures[n] = p.check()
			}
		})
	}
	running.Wait()
	return recorder.Result(), errors.Join(failures...)
}

// reply returns the reply subject for the next record. That is where a fast batch has its settings.
func (p *publisher) reply(operation string) string {
	if p.batch == 0 {
		return p.inbox + ".r"
	}
	return p.inbox + ".b." + strconv.Itoa(p.batch) + ".fail." + strconv.FormatUint(p.sent+1, 10) + "." + operation + ".$FI"
}

func (p *publisher) run(payload func() []byte, recorder *bench.Recorder, start time.Time) error {
	window, operation := uint64(len(p.began)), batchStart
	silence := time.NewTimer(patience)
	for more := true; more || p.acked < p.sent; {
		for ; more && p.sent-p.acked < window; p.sent, operation = p.sent+1, batchAppend {
			p.began[p.sent%window] = time.Since(start)
			if err := p.conn.PublishRequest(p.name, p.reply(operation), payload()); err != nil {
				return err
			}
		}
		if !more && p.batch > 0 && operation != batchEnd {
			operation = batchEnd
			if err := p.conn.PublishRequest(p.name, p.reply(operation), nil); err != nil {
				return err
			}
		}
		if len(p.answers) == 0 {
			silence.Reset(patience)
		}
		select {
		case answer := <-p.answers:
			stored, err := p.stored(answer.Data)
			if err != nil {
				return err
			}
			for now := time.Since(start); p.acked < stored; p.acked++ {
				more = recorder.Record(p.began[p.acked%window], now, 1, nil)
			}
		case <-silence.C:
			if len(p.answers) == 0 {
				return fmt.Errorf("stream %s answered nothing for %v", p.name, patience)
			}
		}
	}
	return nil
}

// stored returns how many records have been stored, by an answer's word.
func (p *publisher) stored(answer []byte) (uint64, error) {
	if len(answer) == 0 || bytes.Contains(answer, []byte(`"error"`)) || bytes.Contains(answer, []byte(`"gap"`)) {
		return 0, fmt.Errorf("stream %s refused a record: %q", p.name, answer)
	}
	if p.batch == 0 {
		return p.acked + 1, nil
	}
	// The stream was empty, so its numbers and the batch's are the same.
	var ack struct{ Seq uint64 }
	err := json.Unmarshal(answer, &ack)
	return ack.Seq, err
}

func (p *publisher) check() error {
	info, err := p.stream.Info(context.Background())
	if err == nil && info.State.Msgs != p.acked {
		err = fmt.Errorf("%d records were acknowledged, but stream %s holds %d", p.acked, p.name, info.State.Msgs)
	}
	return err
}
