// Package onestate stands in for a shard in tests of what drives shards: it is one real state machine
// on a store in memory, with no log and no replicas.
package onestate

import (
	"bytes"
	"errors"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// Shard executes each op as an entry of its own.
type Shard struct {
	t     testing.TB
	store *memstore.Store
	state *state.State
	seq   uint64
}

// New returns shard 0 of a new cluster.
func New(t testing.TB) *Shard {
	s := open(t, memstore.New())
	s.entry(func() error { return s.state.Raise(wire.MaxLevel) })
	return s
}

func open(t testing.TB, on *memstore.Store) *Shard {
	s := &Shard{t: t, store: on}
	var err error
	s.state, err = state.Open(state.Config{Store: on, Logs: 1})
	s.must(err)
	return s
}

// Child clones the shard for the heir of a split. It returns nil unless the shard has yielded to it.
func (s *Shard) Child(heir uint16) *Shard {
	if s.Range().Handoff == nil {
		return nil // as Inherit would say, without the cost of a clone
	}
	clone := s.store.Clone()
	err := state.Inherit(clone, heir)
	if errors.Is(err, state.ErrNoHandoff) {
		return nil
	}
	s.must(err)
	return open(s.t, clone)
}

// Range returns what the shard serves.
func (s *Shard) Range() wire.Shard { return s.state.Progress().Shard() }

// Applied returns the index of its last entry.
func (s *Shard) Applied() uint64 { return s.state.Progress().Applied[0] }

// Set changes a setting.
func (s *Shard) Set(name, value string) {
	s.entry(func() error { return s.state.Set(wire.Setting{Name: name, Value: value}) })
}

// Write executes an op with a host's rights.
func (s *Shard) Write(op wire.Op) (result wire.Result) {
	s.t.Helper()
	s.seq++
	s.entry(func() error {
		var answer wire.Answer
		request := wire.Request{Marks: wire.FromHost, Routed: true, Seq: s.seq, Acked: s.seq - 1, Body: op.Append(nil)}
		_, err := s.state.Request(&request, &answer, true)
		if err == nil && answer.Status != wire.StatusDone {
			s.t.Fatalf("%v: status %v, %.100q", op.Code, answer.Status, answer.Data)
		}
		result = first(answer.Data)
		return err
	})
	return result
}

// Query answers a read.
func (s *Shard) Query(op wire.Op) wire.Result {
	view := state.View{Store: s.store, Progress: s.state.Progress(), Locks: s.state.Locks()}
	data, _, err := view.Query(op.Append(nil))
	s.must(err)
	return first(data)
}

func first(data []byte) wire.Result {
	results := wire.NewResults(bytes.Clone(data))
	return results.Next()
}

func (s *Shard) entry(execute func() error) {
	index := s.Applied() + 1
	s.state.Advance(0, wire.Position{Index: index, Term: 1}, &wire.Preamble{Time: int64(index)})
	s.state.Begin(1)
	s.must(execute())
	s.must(s.state.Finish(true))
	s.must(s.store.Write(s.state.Seal(new(store.Batch)).Batch))
}

func (s *Shard) must(err error) {
	if s.t.Helper(); err != nil {
		s.t.Fatal(err)
	}
}
