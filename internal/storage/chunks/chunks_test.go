package chunks

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/store/storetest"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
)

const (
	testFileBytes = 64 << 10
	testChunk     = 1 << 10
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is a Store whose collector runs only when told to, and what it should hold.
type fixture struct {
	*collector
	t       *testing.T
	memory  *memstore.Store
	model   storetest.Model
	now     time.Time
	damaged []Chunk
	// beforeGet, if set, runs once, before the index is next asked for a key.
	beforeGet func()
}

// syncingIndex keeps the promise that Open asks of an index.
type syncingIndex struct {
	*memstore.Store
	f    *fixture
	sync func() error
}

func (i syncingIndex) Flush() error {
	if err := i.sync(); err != nil {
		return err
	}
	return i.Store.Flush()
}

func (i syncingIndex) Get(f store.Family, key []byte) ([]byte, error) {
	if hook := i.f.beforeGet; hook != nil {
		i.f.beforeGet = nil
		hook()
	}
	return i.Store.Get(f, key)
}

func openFixture(t *testing.T, dir string, index *memstore.Store) *fixture {
	t.Helper()
	return openFixtureOn(t, osVolume{}, dir, index)
}

func openFixtureOn(t *testing.T, v volume, dir string, index *memstore.Store) *fixture {
	t.Helper()
	f := &fixture{t: t, memory: index, model: storetest.NewModel()}
	config := Config{
		Dir: dir, FileBytes: testFileBytes, Logger: slog.New(slog.DiscardHandler),
		Damaged: func(c Chunk) { f.damaged = append(f.damaged, c) },
	}
	s, err := open(config, v, func(sync func() error) (store.Store, error) { return syncingIndex{index, f, sync}, nil })
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	f.collector = newCollector(s)
	return f
}

func newFixture(t *testing.T) *fixture {
	f := openFixture(t, t.TempDir(), memstore.New())
	f.Upgrade()
	return f
}

func key(stream, n int) []byte { return fmt.Appendf(nil, "r%04d-%06d", stream, n) }

func value(stream, n int) []byte {
	p := make([]byte, testChunk)
	_, _ = rand.NewChaCha8([32]byte{byte(stream), byte(n), byte(n >> 8)}).Read(p) // never fails
	p[0] = 1                                                                      // unlike a reference
	return p
}

func (f *fixture) write(fill func(b *store.Batch)) {
	f.t.Helper()
	var b store.Batch
	fill(&b)
	f.model.Apply(&b)
	must(f.t, f.Write(&b))
}

// append interleaves chunks [from, to) of some streams.
func (f *fixture) append(streams, from, to int) {
	f.write(func(b *store.Batch) {
		for n := from; n < to; n++ {
			for stream := range streams {
				b.Put(store.Streams, key(stream, n), value(stream, n))
			}
		}
	})
}

func (f *fixture) trim(stream, below int) {
	f.write(func(b *store.Batch) { b.DeleteRange(store.Streams, key(stream, 0), key(stream, below)) })
}

func (f *fixture) collectOnce() (more bool) {
	f.t.Helper()
	f.now = f.now.Add(minRest)
	more, err := f.round(f.t.Context(), f.now)
	must(f.t, err)
	f.removeRetired()
	return more
}

func (f *fixture) collect() {
	f.t.Helper()
	for rounds := 0; f.collectOnce(); rounds++ {
		if rounds == 100 {
			f.t.Fatal("the collector never rests")
		}
	}
}

func (f *fixture) onDisk() (files int, size int64) {
	f.t.Helper()
	paths, err := filepath.Glob(filepath.Join(f.config.Dir, "*"+suffix))
	must(f.t, err)
	for _, path := range paths {
		info, err := os.Stat(path)
		must(f.t, err)
		size += info.Size()
	}
	return len(paths), size
}

func (f *fixture) wantChunksOnDisk(chunks int64) {
	f.t.Helper()
	if _, size := f.onDisk(); size != chunks*testChunk {
		f.t.Fatalf("the files hold %d chunks, want %d", size/testChunk, chunks)
	}
}

func TestMatchesModel(t *testing.T) {
	f := newFixture(t)
	rng := rand.New(rand.NewPCG(1, 2))
	randomKey := func() []byte { return key(rng.IntN(4), rng.IntN(100)) }
	snapshot, then, durable := f.Snapshot(), f.model.Clone(), f.model.Clone()
	for round := range 400 {
		f.write(func(b *store.Batch) {
			for range rng.IntN(20) {
				family, k := store.Family(rng.IntN(2)), randomKey()
				switch n := rng.IntN(40); n {
				case 0:
					b.DeleteRange(family, k, append(k[:5:5], 0xff))
				case 1:
					b.Delete(family, k)
				case 2:
					b.Put(family, k, []byte(refMarker+"is no reference"))
				default:
					b.Put(family, k, value(n, round)[:rng.IntN(testChunk)])
				}
			}
		})
		must(t, f.model.CheckGet(t, f, store.Streams, randomKey()))
		must(t, then.CheckGet(t, snapshot, store.Streams, randomKey()))
		if round%7 == 0 {
			f.collectOnce()
		}
		if f.memory.Unflushed() == 0 {
			durable = f.model.Clone()
		}
		if round%50 == 49 {
			f.model.Check(t, f)
			then.Check(t, snapshot)
			snapshot.Release()
			snapshot, then = f.Snapshot(), f.model.Clone()
			// A crash takes the index back to its last flush.
			durable.Check(t, openFixture(t, f.config.Dir, f.memory.Crash(0)))
		}
	}
	if files, _ := f.onDisk(); files*2 > int(f.folder.last) {
		t.Errorf("%d of %d files are left", files, f.folder.last)
	}
}

func TestNoFileBeforeTheUpgrade(t *testing.T) {
	f := openFixture(t, t.TempDir(), memstore.New())
	f.append(1, 0, 10)
	f.model.Check(t, f.memory)
	f.wantChunksOnDisk(0)
	f.Upgrade()
	f.append(1, 10, 20)
	f.wantChunksOnDisk(10)
	f.model.Check(t, f)
}

func TestBatchOfMoreChunksThanOneCallTakes(t *testing.T) {
	f := newFixture(t)
	f.hot.limit = maxFileBytes
	f.append(1, 0, 2*maxVectors+1)
	f.model.Check(t, f)
}

func TestSteadyRetentionMovesNothing(t *testing.T) {
	f := newFixture(t)
	const step, kept = 10, 100
	for n := 0; n < 2000; n += step {
		f.append(2, n, n+step)
		for stream := range 2 {
			f.trim(stream, max(1, n-kept))
		}
		f.collectOnce()
		if _, size := f.onDisk(); size > 2*(kept+step)*testChunk+testFileBytes || f.cold.file != nil {
			t.Fatalf("after %d chunks the files hold %d bytes, and %d were moved", n, size, f.cold.written)
		}
	}
	f.model.Check(t, f)
}

func TestDroppedStreamsGiveTheirSpaceBack(t *testing.T) {
	f := newFixture(t)
	const streams, each = 4, 330
	f.append(streams, 0, each)
	for stream := range streams {
		f.trim(stream, each)
		f.collect()
		live := int64(each * (streams - 1 - stream) * testChunk)
		if _, size := f.onDisk(); size > live*garbageShare/(garbageShare-1) {
			t.Fatalf("the files hold %d bytes for %d", size, live)
		}
		f.model.Check(t, f)
	}
}

func TestGarbageThatKeepsGrowingIsBounded(t *testing.T) {
	f := newFixture(t)
	f.append(2, 0, 1000)
	for n := 900; n < 903; n++ {
		f.trim(0, n)
		f.trim(1, n-899)
		f.collectOnce()
	}
	if _, size := f.onDisk(); size > 1100*testChunk*3/2+testFileBytes {
		t.Errorf("the files hold %d bytes", size)
	}
}

func TestSmallFilesAreMerged(t *testing.T) {
	f := newFixture(t)
	for n := range maxSmallFiles + 2 {
		f.append(1, n, n+1)
		f.hot.seal()
	}
	f.collect()
	if files, _ := f.onDisk(); files != 1 {
		t.Errorf("%d files are left", files)
	}
	f.model.Check(t, f)
}

func TestReadersKeepTheirFiles(t *testing.T) {
	f := newFixture(t)
	f.append(1, 0, 200)
	snapshot, then := f.Snapshot(), f.model.Clone()
	f.trim(0, 200)
	f.collect()
	then.Check(t, snapshot)
	seen := 0
	must(t, snapshot.Scan(store.Streams, nil, nil, func(_, _ []byte) bool {
		snapshot.Release()
		f.removeRetired()
		seen++
		return true
	}))
	if f.removeRetired() || seen != 200 {
		t.Fatalf("the scan saw %d chunks, and %d files wait", seen, len(f.retired))
	}
	f.wantChunksOnDisk(0)
}

func TestMoveBringsNothingBack(t *testing.T) {
	f := newFixture(t)
	f.append(2, 0, 32)
	f.trim(0, 32)
	f.collectOnce()
	// As if it had come between the walk and the switch of references.
	f.beforeGet = func() {
		var b store.Batch
		b.Delete(store.Streams, key(1, 3))
		b.Put(store.Streams, key(1, 4), []byte("newer"))
		f.model.Apply(&b)
		must(t, f.memory.Write(&b))
	}
	f.collect()
	f.wantChunksOnDisk(32)
	f.model.Check(t, f)
}

func TestCheckpointOutlivesTheOriginalsFiles(t *testing.T) {
	f := newFixture(t)
	f.append(2, 0, 100)
	dir, then := filepath.Join(t.TempDir(), "checkpoint"), f.model.Clone()
	must(t, f.Checkpoint(dir))
	f.append(2, 100, 110)
	f.trim(0, 110)
	f.trim(1, 110)
	f.collect()
	f.wantChunksOnDisk(0)
	index, err := memstore.Open(dir)
	must(t, err)
	copied := openFixture(t, dir, index)
	copied.wantChunksOnDisk(200)
	then.Check(t, copied)
}

func TestEveryFlippedBitIsFoundAndCorrected(t *testing.T) {
	f := newFixture(t)
	f.append(1, 0, 3)
	path := File(1).in(f.config.Dir)
	for _, bit := range []int64{0, 7, 8, 8*testChunk - 1, 8 * testChunk, 12345, 3*8*testChunk - 1} {
		must(t, bitrot.Flip(path, bit))
		k := key(0, int(bit/8/testChunk))
		if _, err := f.Get(store.Streams, k); !errors.Is(err, host.ErrDamaged) || !bytes.Equal(f.damaged[len(f.damaged)-1].Key, k) {
			t.Fatalf("bit %d: %v, and %v was reported", bit, err, f.damaged)
		}
		if good, err := Correct(f.config.Dir, f.damaged[len(f.damaged)-1].Ref); !good || err != nil {
			t.Fatalf("bit %d was not corrected: %v", bit, err)
		}
		f.model.Check(t, f)
	}
}

func TestCorrectionNeedsTheSecondChecksum(t *testing.T) {
	f := newFixture(t)
	f.append(1, 0, 1)
	must(t, bitrot.Flip(File(1).in(f.config.Dir), 9))
	ref := sumsOf(value(0, 0))
	ref.File, ref.hash = 1, ref.hash+1
	if good, err := Correct(f.config.Dir, ref); good || err != nil {
		t.Errorf("corrected: %v, %v", good, err)
	}
}

func TestDamagedChunkKeepsItsFile(t *testing.T) {
	f := newFixture(t)
	f.append(2, 0, 32)
	f.trim(0, 32)
	must(t, bitrot.Flip(File(1).in(f.config.Dir), 8*testChunk))
	f.collectOnce()
	if _, err := f.round(t.Context(), f.now); !errors.Is(err, host.ErrDamaged) || len(f.damaged) != 1 {
		t.Fatalf("%v, and %v was reported", err, f.damaged)
	}
	f.removeRetired()
	_, err := Correct(f.config.Dir, f.damaged[0].Ref)
	must(t, err)
	f.collect()
	f.wantChunksOnDisk(32)
	f.model.Check(t, f)
}

func TestUnknownReferenceStopsReadsAndTheCollector(t *testing.T) {
	good := Ref{File: 1, Size: testChunk}.append(nil)
	newer := bytes.Clone(good)
	newer[len(refMarker)]++
	cases := map[string]error{string(newer): host.ErrNewerFormat, string(Ref{Size: maxSize + 1}.append(nil)): host.ErrDamaged}
	for n := len(refMarker); n < len(good); n++ {
		cases[string(good[:n])] = host.ErrDamaged
	}
	for ref, want := range cases {
		f := newFixture(t)
		f.append(1, 0, 1)
		f.hot.seal()
		var b store.Batch
		b.Put(store.Streams, key(0, 0), []byte(ref))
		must(t, f.memory.Write(&b))
		_, readErr := f.Get(store.Streams, key(0, 0))
		if _, err := f.round(t.Context(), f.now); !errors.Is(err, want) || !errors.Is(readErr, want) || len(f.retired) > 0 {
			t.Errorf("%x: %v; %v", ref, readErr, err)
		}
	}
}

func TestFailedWriteOrSyncIsFinal(t *testing.T) {
	f := newFixture(t)
	f.append(1, 0, 1)
	must(t, f.hot.file.Close())
	var large, small store.Batch
	large.Put(store.Streams, key(0, 1), value(0, 1))
	small.Put(store.Keys, key(0, 1), nil)
	for i, err := range []error{f.Write(&large), f.Write(&small), f.Flush(), f.Flush()} {
		if err == nil {
			t.Errorf("call %d succeeded", i)
		}
	}
	f.model.Check(t, f)
	f.folder.failure = nil // for the fixture's Close
}

func TestWritesReadsAndCheckpointsWhileCollecting(t *testing.T) {
	f := newFixture(t)
	const total = 1500
	var others sync.WaitGroup
	stop := make(chan struct{})
	repeat := func(step func() error) {
		others.Go(func() {
			for {
				select {
				case <-stop:
					return
				default:
				}
				if err := step(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	repeat(func() error {
		_, err := f.round(t.Context(), time.Now())
		f.removeRetired()
		return err
	})
	repeat(func() error { return f.Scan(store.Streams, nil, nil, func(_, _ []byte) bool { return true }) })
	for n := 0; n < total; n += 10 {
		f.append(2, n, n+10)
		f.trim(0, n+5)
		if n%500 == 0 {
			must(t, f.Checkpoint(filepath.Join(t.TempDir(), "checkpoint")))
		}
	}
	close(stop)
	others.Wait()
	f.model.Check(t, f)
}
