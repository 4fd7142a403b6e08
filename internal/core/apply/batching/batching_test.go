package batching

import (
	"errors"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

var limits = Limits{Bytes: 100, Changes: 10}

func TestWhenABatchIsDue(t *testing.T) {
	for name, c := range map[string]struct {
		backlog state.Backlog
		read    bool
		after   time.Duration
	}{
		"bookkeeping":  {backlog: state.Backlog{Any: true}, after: bookkeepingDelay},
		"data":         {backlog: state.Backlog{Any: true, Data: true, Bytes: 99, Changes: 9}, after: dataDelay},
		"many bytes":   {backlog: state.Backlog{Any: true, Bytes: 100}},
		"many changes": {backlog: state.Backlog{Any: true, Changes: 10}},
		"a read":       {backlog: state.Backlog{Any: true}, read: true},
	} {
		p := NewPolicy(limits)
		for now := time.Duration(0); now <= c.after; now += time.Millisecond {
			p.Observe(c.backlog)
			if p.Review(now, func() bool { return c.read }); p.Due() != (now == c.after) {
				t.Fatalf("%s: due is %v at %v", name, p.Due(), now)
			}
		}
		if p.Review(c.after, func() bool { return false }); !p.Due() {
			t.Errorf("%s: it stopped being due before it was sealed", name)
		}
		p.Observe(state.Backlog{})
		if p.Review(time.Hour, func() bool { return true }); p.Due() || p.Deadline() != timeline.Never {
			t.Errorf("%s: the empty batch after it has due %v and deadline %v", name, p.Due(), p.Deadline())
		}
	}
}

func TestWhenABatchIsFull(t *testing.T) {
	for backlog, want := range map[state.Backlog]bool{
		{Bytes: 399, Changes: 39}: false, {Bytes: 400}: true, {Changes: 40}: true, {AtCut: true}: true,
	} {
		if limits.Full(backlog) != want {
			t.Errorf("%+v: full should be %v", backlog, want)
		}
	}
}

func TestTheStoreGetsAHigherLevelOnlyOnceThatIsRecorded(t *testing.T) {
	for _, refusal := range []error{nil, errors.New("the disk is full")} {
		disk := memstore.New()
		s, err := state.Open(state.Config{Store: disk, Logs: 1})
		if err != nil {
			t.Fatal(err)
		}
		writesBefore := -1
		w := NewWriter(disk, s.Progress(), limits, func(wire.Level) error {
			writesBefore = disk.Unflushed()
			return refusal
		})
		s.Advance(0, wire.Position{Index: 1, Term: 3}, new(wire.Preamble))
		if err := s.Raise(wire.Level2); err != nil {
			t.Fatal(err)
		}
		_, err = w.Write(new(s.Seal(w.TakeSpare())))
		writes, stored := 1, wire.Position{Index: 1, Term: 3}
		if refusal != nil {
			writes, stored = 0, wire.Position{}
		}
		if !errors.Is(err, refusal) || writesBefore != 0 || disk.Unflushed() != writes || w.Stored()[0] != stored {
			t.Errorf("with %v: got %v, %d writes before and %d after, at %v", refusal, err, writesBefore, disk.Unflushed(), w.Stored())
		}
	}
}

func TestABatchIsReusedUnlessItIsHuge(t *testing.T) {
	for size, reused := range map[int]bool{limits.Bytes: true, 8 * limits.Bytes: false} {
		w := NewWriter(memstore.New(), new(state.Progress), limits, nil)
		batch := w.TakeSpare()
		batch.Put(store.Keys, []byte("k"), make([]byte, size))
		if _, err := w.Write(&state.Sealed{Batch: batch}); err != nil {
			t.Fatal(err)
		}
		if spare := w.TakeSpare(); spare.Len() != 0 || (spare == batch) != reused {
			t.Errorf("after %d bytes the spare has %d changes, and reused should be %v", size, spare.Len(), reused)
		}
	}
}
