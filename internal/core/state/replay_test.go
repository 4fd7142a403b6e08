package state

import (
	"errors"
	"fmt"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

func described(name string, info wire.StreamInfo) store.Change {
	d := description{StreamInfo: info}
	return store.Change{Kind: store.Put, Family: store.Streams, Key: descriptionKey(nil, []byte(name)), Value: d.append(nil)}
}

// replayed returns a store after some changes, and whatever later does, with 9 as the highest epoch.
func replayed(t *testing.T, changes []store.Change, later func(*Replayer) error) store.Store {
	t.Helper()
	s := memstore.New()
	r, err := NewReplayer(s, 9)
	for _, c := range changes {
		err = errors.Join(err, r.Apply(c))
	}
	if err := errors.Join(err, later(r), r.Finish()); err != nil {
		t.Fatal(err)
	}
	return s
}

func wantEpochs(t *testing.T, s store.Store, want map[string]uint64) {
	t.Helper()
	for name, epoch := range want {
		key := descriptionKey(nil, []byte(name))
		value, err := s.Get(store.Streams, key)
		if got := EpochIn(&store.Change{Kind: store.Put, Family: store.Streams, Key: key, Value: value}); err != nil || got != epoch {
			t.Fatalf("%s has epoch %d (%v), want %d", name, got, err, epoch)
		}
	}
	if p, err := readProgress(s); err != nil || p.highestEpoch() != 10 {
		t.Errorf("new epochs begin after %d (%v)", p.highestEpoch(), err)
	}
}

func TestAReplayKeepsOutTheWritersThatWereFencedLater(t *testing.T) {
	with := func(name string, epoch uint64) store.Change { return described(name, wire.StreamInfo{Epoch: epoch}) }
	s := replayed(t, []store.Change{with("taken", 1), with("kept", 2), with("open", 0)}, func(r *Replayer) (err error) {
		for _, c := range []store.Change{with("taken", 1), with("kept", 2), with("taken", 7), with("open", 8), with("new", 9), with("taken", 7)} {
			err = errors.Join(err, r.Foresee(c))
		}
		return err
	})
	wantEpochs(t, s, map[string]uint64{"taken": 10, "kept": 2, "open": 0})
	if _, err := s.Get(store.Streams, with("new", 0).Key); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("a stream from after the moment: %v", err)
	}

	changes, want := []store.Change{with("open", 0)}, map[string]uint64{"open": 0}
	for i := range replayChanges + 2 {
		name := fmt.Sprint("s", i)
		changes, want[name] = append(changes, with(name, 3)), 10
	}
	wantEpochs(t, replayed(t, changes, (*Replayer).FenceAll), want)
}

func TestAReplayKeepsABoundAboveEveryKey(t *testing.T) {
	s := replayed(t, []store.Change{{Kind: store.Put, Key: highest[:40]}}, func(*Replayer) error { return nil })
	if p, err := readProgress(s); err != nil || p.highBytes != 40 {
		t.Errorf("keys start with up to %d high bytes (%v)", p.highBytes, err)
	}
}
