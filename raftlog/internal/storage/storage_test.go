package storage

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/flashlog"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/internal/testkit/simdisk"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/fixture"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// rig is an empty Store over a real flashlog, on a simulated disk.
type rig struct {
	*Store
	t    *testing.T
	jobs host.Queue
}

// ringSlots is how many entries fit the rig's ring.
const ringSlots = 3

func newRig(t *testing.T, withRing bool) *rig {
	invariant.BeThorough()
	r := &rig{t: t}
	disk := flash.Config{FS: simdisk.New(1), Dir: "/flashlog", Runner: &r.jobs, Logs: 1, FileSize: 64 << 10}
	r.must(flashlog.Create(disk))
	f, _, err := flashlog.Open(disk)
	r.must(err)
	layout := nvm.Layout{Logs: 1, Buffers: 64, MTU: 1500, Slots: ringSlots + 1}
	memory := simdisk.NewNVM(1, layout.Size())
	arena, rings, err := nvm.Format(memory.Bytes(), layout, 1, memory)
	r.must(err)
	cfg := Config{MTU: 1500, Arena: arena, Flash: f, Runner: &r.jobs, Wake: func() {}}
	if withRing {
		cfg.Ring = rings[0]
	}
	r.Store = New(cfg, []wire.Position{{}}, 0)
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) stage(index, term uint64, text string) {
	spans := []nvm.Span{fixture.Span(r.cfg.Arena, fixture.Item(text))}
	r.Stage(index, term, spans, payload.Checksum(spans), 0)
}

// add appends an entry for each text, from index on.
func (r *rig) add(index, term uint64, texts ...string) {
	for _, text := range texts {
		r.stage(index, term, text)
		r.Append(&pb.Entry{Index: new(index), Term: &term, Data: payload.Descriptor(1)}, true, 0)
		r.Check()
		index++
	}
}

// write lets the flashlog write all that it can be given.
func (r *rig) write() {
	r.Persist()
	r.must(r.cfg.Flash.Sync())
	r.Persist()
	r.Check()
}

func (r *rig) evictThrough(index uint64) { r.Evict(Retention{Executed: index, Wanted: index + 1}) }

func (r *rig) expect(reader *Reader, index uint64, text string) {
	r.t.Helper()
	e, _ := r.Load(reader, index)
	if e == nil {
		r.jobs.Drain()
		e, _ = r.Load(reader, index)
	}
	if e == nil || !bytes.Equal(payload.Join(e.Spans), fixture.Item(text)) {
		r.t.Errorf("entry %d is %v, want %q", index, e, text)
	}
}

func TestInDiskModeAnEntryIsDurableOnlyOnceWritten(t *testing.T) {
	r, start := newRig(t, false), time.Unix(1000, 0)
	r.WatchDisk(start, false)
	r.add(1, 1, "a", "b")
	later := start.Add(time.Second)
	r.Persist()
	if r.WatchDisk(later, false); r.Durable() != 0 || r.Appended() != 2 || r.Stuck(later) != time.Second {
		t.Errorf("before the write, %d of %d are durable, and it is stuck for %v", r.Durable(), r.Appended(), r.Stuck(later))
	}
	r.write()
	if r.WatchDisk(later, false); r.Durable() != 2 || r.Undrained() != 0 || r.Stuck(later) != 0 {
		t.Errorf("after it, %d are durable, and it is stuck for %v", r.Durable(), r.Stuck(later))
	}
}

func TestWithARingAnEntryIsDurableOnceItHasASlot(t *testing.T) {
	r := newRig(t, true)
	r.add(1, 1, "a", "b", "c", "d", "e")
	r.Persist()
	if _, last := r.cfg.Flash.Bounds(0); r.Durable() != ringSlots || last != ringSlots {
		t.Errorf("with a full ring, %d are durable and the flashlog has %d", r.Durable(), last)
	}
	if r.write(); r.Durable() != 5 || r.Undrained() != 2 {
		t.Errorf("after a write, %d are durable and %d undrained", r.Durable(), r.Undrained())
	}
	if r.must(r.Drain()); r.cfg.Ring.Len() != 0 {
		t.Error("Drain left entries in the ring")
	}
}

func TestAReplacedEntryKeepsItsBufferWhileTheRingPointsToIt(t *testing.T) {
	r := newRig(t, true)
	r.add(1, 1, "a", "b", "c")
	r.Persist()
	r.add(2, 2, "x")
	if r.Last() != 2 || r.TermAt(1) != 1 || r.TermAt(2) != 2 || r.TermAt(3) != 0 || fixture.InUse(r.cfg.Arena) != 4 {
		t.Errorf("the terms are %v, and %d buffers are held", r.terms, fixture.InUse(r.cfg.Arena))
	}
	if r.write(); fixture.InUse(r.cfg.Arena) != 2 {
		t.Errorf("once drained, %d buffers are held", fixture.InUse(r.cfg.Arena))
	}
}

func TestCloseKeepsOnlyTheRingsBuffers(t *testing.T) {
	r := newRig(t, true)
	r.add(1, 1, "a", "b", "c", "d")
	r.Persist()
	r.stage(5, 1, "e")
	if pinned := r.Close(); len(pinned) != ringSlots || fixture.InUse(r.cfg.Arena) != ringSlots {
		t.Errorf("%d buffers are pinned and %d held", len(pinned), fixture.InUse(r.cfg.Arena))
	}
}

func TestAPayloadThatRaftRefusesIsFreed(t *testing.T) {
	r := newRig(t, false)
	r.stage(1, 1, "refused")
	r.add(1, 2, "accepted")
	if r.DropStaged(); r.Buffers() != 1 || fixture.InUse(r.cfg.Arena) != 1 {
		t.Errorf("%d buffers are counted and %d held", r.Buffers(), fixture.InUse(r.cfg.Arena))
	}
	r.expect(new(Reader), 1, "accepted")
}

func TestEvictionKeepsWhatIsStillNeeded(t *testing.T) {
	r := newRig(t, false)
	r.add(1, 1, "a", "b", "c", "d", "e")
	if r.evictThrough(5); r.FirstCached() != 1 || r.BuffersAfter(2) != 3 {
		t.Fatal("an undrained entry was evicted")
	}
	r.write()
	for _, step := range []struct {
		why   string
		keep  Retention
		first uint64
	}{
		{"unexecuted", Retention{Executed: 1}, 2},
		{"wanted by a follower", Retention{Executed: 3, Wanted: 3, Budget: 9}, 3},
		{"wanted, but over the budget", Retention{Executed: 3, Wanted: 3, Budget: 3}, 4},
		{"being executed", Retention{Executed: 3, Delivered: 4, Undelivered: true}, 4},
		{"undelivered", Retention{Executed: 4, Delivered: 4, Undelivered: true}, 6},
	} {
		if r.Evict(step.keep); r.FirstCached() != step.first {
			t.Errorf("%s: the cache starts at %d, want %d", step.why, r.FirstCached(), step.first)
		}
		r.Check()
	}
}

func TestAReaderNeverReturnsAReplacedEntry(t *testing.T) {
	r, reader := newRig(t, false), new(Reader)
	r.add(1, 1, "a", "b")
	r.write()
	r.evictThrough(2)
	r.expect(reader, 1, "a")
	r.add(2, 2, "x")
	r.write()
	r.evictThrough(2)
	r.expect(reader, 2, "x")
}

func TestDamageIsReportedAndRewritten(t *testing.T) {
	for _, drained := range []bool{false, true} {
		r := newRig(t, false)
		r.add(1, 1, "a")
		if r.Cached(1).Spans[0].Data[0] ^= 1; drained {
			r.write()
			r.evictThrough(1)
		}
		reader := new(Reader)
		r.Load(reader, 1)
		r.jobs.Drain()
		if e, damaged := r.Load(reader, 1); e != nil || damaged != 1 {
			t.Fatalf("drained %v: loaded %v, damaged %d", drained, e, damaged)
		}
		record, _ := r.Record(1)
		if _, needsWrite := r.Rewrite(record, fixture.Item("a")); needsWrite != drained {
			t.Errorf("drained %v: needsWrite is %v", drained, needsWrite)
		}
		r.write()
		r.evictThrough(1)
		r.expect(reader, 1, "a")
	}
}

func TestReadsOfCopiesAreBounded(t *testing.T) {
	r := newRig(t, false)
	r.add(1, 1, "a")
	r.write()
	for range 2 {
		for range 2 * maxCopyReads {
			r.ReadCopy(7, 1)
		}
		r.jobs.Drain()
		if copies := r.TakeCopies(); len(copies) != maxCopyReads || copies[0].For != 7 || !bytes.Equal(copies[0].Payload, fixture.Item("a")) {
			t.Fatalf("got %v", copies)
		}
	}
}

func TestRaftSeesTermsFromTheBaseOn(t *testing.T) {
	r := newRig(t, false)
	r.add(1, 1, "a")
	r.add(2, 3, "b", "c", "d")
	r.add(5, 4, "e")
	r.write()
	r.evictThrough(3)
	if r.FollowTrim(3); r.Base() != 0 {
		t.Fatalf("the base is %d, though the flashlog has trimmed nothing", r.Base())
	}
	r.Compact(2)
	entries, err := r.Entries(3, 6, 100)
	r.must(err)
	var terms []uint64
	for _, e := range entries {
		terms = append(terms, e.GetTerm())
	}
	if base, _ := r.Term(2); base != 3 || !slices.Equal(terms, []uint64{3, 3, 4}) {
		t.Errorf("the base has term %d, and the entries %v", base, terms)
	}
	if _, err := r.Entries(2, 4, 100); !errors.Is(err, raft.ErrCompacted) {
		t.Errorf("reading the base: %v", err)
	}
	if _, err := r.Term(6); !errors.Is(err, raft.ErrUnavailable) {
		t.Errorf("reading past the end: %v", err)
	}
	if r.Compact(5); r.Base() != 3 {
		t.Errorf("the base is %d, though the cache starts at 4", r.Base())
	}
}

func TestAGapInTheLogIsAViolation(t *testing.T) {
	defer func() {
		if _, ok := recover().(invariant.Violation); !ok {
			t.Error("entry 2 was appended to an empty log")
		}
	}()
	newRig(t, false).add(2, 1, "b")
}
