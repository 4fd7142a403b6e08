package chaos_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// pipelineDepth is the most appends that a worker has under way.
const pipelineDepth = 6

// stream is one that all workers append to, and that a reader follows throughout.
type stream struct {
	name string
	// appends, under the workload's lock, leaves out those known to have had no effect.
	appends []appended
	// followed is the reader's until it stops, and caughtUp is its length.
	followed []int64
	caughtUp atomic.Int64
}

// appended is one record's append. A worker's ids rise in the order of its calls.
type appended struct {
	id         int64
	worker     int
	begin, end time.Duration
	offset     uint64
	unknown    bool
}

// recordOf makes every byte depend on the id. Most records are small, and a few fill several datagrams.
func recordOf(id int64) []byte {
	rng := rand.New(rand.NewPCG(uint64(id), 0))
	words := rng.IntN(16)
	switch n := rng.IntN(64); {
	case n == 0:
		words = rng.IntN(1024)
	case n < 8:
		words = 127
	}
	record := binary.LittleEndian.AppendUint64(nil, uint64(id))
	for range words {
		record = binary.LittleEndian.AppendUint64(record, rng.Uint64())
	}
	return record
}

// idOf checks that a record is whole, and has the offset that is due.
func idOf(r client.Record, due int) (int64, error) {
	if r.Offset != uint64(due) {
		return 0, fmt.Errorf("read offset %d where %d was due", r.Offset, due)
	}
	if len(r.Data) >= 8 {
		if id := int64(binary.LittleEndian.Uint64(r.Data)); bytes.Equal(r.Data, recordOf(id)) {
			return id, nil
		}
	}
	return 0, fmt.Errorf("nobody wrote the record at offset %d: %x", r.Offset, r.Data)
}

// pipeline makes some appends without waiting between them, and records what came of each.
func (w *workload) pipeline(ctx context.Context, worker int, s *stream) (failure error) {
	var pending sync.WaitGroup
	handle := w.clients[worker].Stream(s.name)
	for range 1 + rand.N(pipelineDepth) {
		a := appended{id: w.serial.Add(1), worker: worker, begin: time.Since(w.began)}
		done := func(offset uint64, err error) {
			defer pending.Done()
			a.end, a.offset, a.unknown = time.Since(w.began), offset, errors.Is(err, client.ErrUnknownOutcome)
			w.mu.Lock()
			defer w.mu.Unlock()
			if err == nil || a.unknown {
				s.appends = append(s.appends, a)
			}
			if failure == nil {
				failure = err
			}
		}
		pending.Add(1)
		if err := handle.AppendAsync(ctx, recordOf(a.id), done); err != nil {
			done(0, err)
		}
	}
	pending.Wait()
	return failure
}

// follow reads the stream as it grows, until ctx ends.
func (s *stream) follow(ctx context.Context, db *client.Client) error {
	for record, err := range db.Stream(s.name).Follow(ctx, 0) {
		if ctx.Err() != nil {
			break
		}
		if err != nil {
			return err
		}
		id, err := idOf(record, len(s.followed))
		if err != nil {
			return err
		}
		s.followed = append(s.followed, id)
		s.caughtUp.Add(1)
	}
	return nil
}

var (
	errLost      = errors.New("an acknowledged record is not at its offset")
	errDoubled   = errors.New("a record is there twice")
	errReordered = errors.New("a record comes after one that was appended later")
	errInvented  = errors.New("a record is there whose append failed or never was")
)

// exactlyOnce checks the ids that a stream holds against its appends. One of unknown
// outcome may land at any later time, or never.
func exactlyOnce(appends []appended, held []int64) error {
	byID := make(map[int64]appended, len(appends))
	for _, a := range appends {
		byID[a.id] = a
	}
	seen := make(map[int64]bool, len(held))
	var lastBegin time.Duration
	var lastID [workers]int64
	for offset, id := range held {
		a, made := byID[id]
		switch {
		case !made:
			return fmt.Errorf("%w: %d at offset %d", errInvented, id, offset)
		case seen[id]:
			return fmt.Errorf("%w: %+v again at offset %d", errDoubled, a, offset)
		case !a.unknown && (a.end < lastBegin || id < lastID[a.worker]):
			return fmt.Errorf("%w: %+v at offset %d", errReordered, a, offset)
		}
		seen[id], lastBegin, lastID[a.worker] = true, max(lastBegin, a.begin), max(lastID[a.worker], id)
	}
	for _, a := range appends {
		if !a.unknown && (a.offset >= uint64(len(held)) || held[a.offset] != a.id) {
			return fmt.Errorf("%w: %+v", errLost, a)
		}
	}
	return nil
}

// checkStreams reads each stream afresh, and compares it with its appends and with what its reader saw.
func (w *workload) checkStreams() {
	t := w.t
	var held [len(w.streams)][]int64
	for i := range w.streams {
		s := &w.streams[i]
		for record, err := range w.clients[0].Stream(s.name).Read(t.Context(), 0) {
			must(t, err)
			id, err := idOf(record, len(held[i]))
			must(t, err)
			held[i] = append(held[i], id)
		}
		if err := exactlyOnce(s.appends, held[i]); err != nil {
			t.Fatalf("stream %s: %v", s.name, err)
		}
		rig.Eventually(t, "the reader to reach the end", func() bool { return t.Failed() || s.caughtUp.Load() >= int64(len(held[i])) })
	}
	w.stopReaders()
	for i := range w.streams {
		s := &w.streams[i]
		// An append of unknown outcome may have landed since.
		if !slices.Equal(s.followed[:min(len(s.followed), len(held[i]))], held[i]) {
			t.Fatalf("stream %s: its reader saw other records than it holds", s.name)
		}
		if err := exactlyOnce(s.appends, held[i][1:]); !errors.Is(err, errLost) {
			t.Errorf("stream %s without its first record: %v", s.name, err)
		}
		t.Logf("stream %s holds %d records of %d appends, once each and in order", s.name, len(held[i]), len(s.appends))
	}
}

func TestTheCheckerJudgesStreams(t *testing.T) {
	// Worker 0 pipelines 1 and 2, and worker 1 gives up on 3. After all of that, worker 2 appends 4.
	appends := func(offsets ...uint64) []appended {
		return []appended{
			{id: 1, begin: 0, end: 2, offset: offsets[0]},
			{id: 2, begin: 1, end: 2, offset: offsets[1]},
			{id: 3, worker: 1, begin: 0, end: 2, unknown: true},
			{id: 4, worker: 2, begin: 3, end: 4, offset: offsets[2]},
		}
	}
	for name, test := range map[string]struct {
		appends []appended
		held    []int64
		want    error
	}{
		"an unknown append that never lands": {appends(0, 1, 2), []int64{1, 2, 4}, nil},
		"an unknown append that lands late":  {appends(0, 1, 2), []int64{1, 2, 4, 3}, nil},
		"an unknown append, twice":           {appends(0, 1, 2), []int64{1, 2, 4, 3, 3}, errDoubled},
		"a retry that lands again":           {appends(0, 2, 3), []int64{1, 2, 2, 4}, errDoubled},
		"a lost end":                         {appends(0, 1, 2), []int64{1, 2}, errLost},
		"an offset given out twice":          {appends(0, 1, 1), []int64{1, 4}, errLost},
		"a pipeline out of order":            {appends(1, 0, 2), []int64{2, 1, 4}, errReordered},
		"a later append that goes first":     {appends(1, 2, 0), []int64{4, 1, 2}, errReordered},
		"a failed append that lands":         {appends(0, 1, 2), []int64{1, 2, 4, 5}, errInvented},
	} {
		if err := exactlyOnce(test.appends, test.held); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}
