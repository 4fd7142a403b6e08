package state

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

func init() { invariant.BeThorough() }

// driver executes requests of one session, each as an entry of one log.
type driver struct {
	*State
	t     *testing.T
	store store.Store
	seq   uint64
}

func drive(t *testing.T, s store.Store) *driver {
	t.Helper()
	state, err := Open(Config{Store: s, Logs: 1})
	if err != nil {
		t.Fatal(err)
	}
	return &driver{State: state, t: t, store: s}
}

func (d *driver) do(ops ...wire.Op) []byte {
	d.t.Helper()
	d.seq++
	d.Advance(0, wire.Position{Index: d.seq, Term: 1}, &wire.Preamble{Time: int64(100 * d.seq)})
	d.Begin(1)
	var answer wire.Answer
	_, err := d.Request(&wire.Request{Marks: wire.FromHost, Seq: d.seq, Acked: d.seq - 1, Body: encode(ops...)}, &answer, true)
	if err == nil {
		err = d.Finish(true)
	}
	if err != nil || answer.Status != wire.StatusDone {
		d.t.Fatalf("status %v, %.100q, %v", answer.Status, answer.Data, err)
	}
	return answer.Data
}

func (d *driver) write() {
	d.t.Helper()
	if err := d.store.Write(d.Seal(new(store.Batch)).Batch); err != nil {
		d.t.Fatal(err)
	}
}

func records(count, size int) (p []byte) {
	for range count {
		p = wire.AppendBytes(p, make([]byte, size))
	}
	return p
}

func randomCommand(rng *rand.Rand) (ops []wire.Op) {
	key := func() []byte { return []byte("a\xff\xffb\xffc")[rng.IntN(3):][:rng.IntN(5)] }
	values := [][]byte{nil, []byte("7"), []byte("-9223372036854775808"), bytes.Repeat([]byte("1"), 21), make([]byte, 20<<10), make([]byte, 20<<10+1)}
	streams := rng.IntN(2) == 0
	for i := range 1 + rng.IntN(5) {
		op := wire.Op{Chained: i > 0, Key: key(), Value: values[rng.IntN(len(values))], Delta: 1}
		op.Code = []wire.Code{
			wire.OpPut, wire.OpPut, wire.OpPut, wire.OpDelete, wire.OpDeleteRange, wire.OpIncrement,
			wire.OpAbsent, wire.OpPresent, wire.OpEqual, wire.OpGet, wire.OpExists,
		}[rng.IntN(11)]
		switch {
		case streams && rng.IntN(4) > 0:
			op.Key, op.Offset, op.Bytes = []byte{'s', byte(rng.IntN(2))}, rng.Uint64N(1<<rng.IntN(12)), rng.Uint64N(2)<<17
			op.Code = []wire.Code{wire.OpAppend, wire.OpAppend, wire.OpTrim, wire.OpTrim, wire.OpTrim, wire.OpRetain, wire.OpDrop}[rng.IntN(7)]
			op.Value = records(1+rng.IntN(150), rng.IntN(1<<rng.IntN(11)))
		case op.Code == wire.OpDeleteRange:
			op.Value = key()
		}
		op.Flag = !streams && i > 0 && rng.IntN(3) == 0
		ops = append(ops, op)
	}
	return ops
}

// Replicas of different versions must agree. The digest is what the first release
// gives: of every answer, and of the keys and streams at every write.
func TestOutcomesAreThoseOfTheFirstRelease(t *testing.T) {
	const want = "542d4805cff23f2e8193f97ed1bdd5b202139421a09822bbc78bd995710fecc7"
	rng, digest := rand.New(rand.NewPCG(5, 6)), sha256.New()
	d := drive(t, memstore.New())
	for range 600 {
		var ops []wire.Op
		for range 1 + rng.IntN(8) {
			ops = append(ops, randomCommand(rng)...)
		}
		if rng.IntN(150) == 0 {
			// Results that are too large undo the parts before them too.
			ops = append(ops, wire.Op{Code: wire.OpDeleteRange}, wire.Op{Code: wire.OpPut, Chained: true, Flag: true, Value: make([]byte, wire.MaxValue)})
			for range 3 {
				ops = append(ops, wire.Op{Code: wire.OpGet, Chained: true})
			}
		}
		digest.Write(d.do(ops...))
		if rng.IntN(4) > 0 {
			continue
		}
		d.write()
		for _, f := range []store.Family{store.Keys, store.Streams} {
			err := d.store.Scan(f, nil, nil, func(key, value []byte) bool {
				digest.Write(wire.AppendBytes(wire.AppendBytes(nil, key), value))
				return true
			})
			if err != nil {
				t.Fatal(err)
			}
		}
		_, _ = fmt.Fprint(digest, d.progress.highBytes) // a hash takes everything
	}
	if got := fmt.Sprintf("%x", digest.Sum(nil)); got != want {
		t.Fatalf("the digest is %s", got)
	}
}
