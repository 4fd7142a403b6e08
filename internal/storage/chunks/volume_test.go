package chunks

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// testVolume has a size, and remembers what has been synced.
type testVolume struct {
	t        *testing.T
	capacity int64
	synced   map[string]int64 // bytes, by path
	named    []string         // the paths at the folder's last sync
	fullest  int64            // at any sync
	// failure is returned by one sync. As in Linux, the next one succeeds.
	failure error
	// during runs once, in a sync that has already chosen its bytes.
	during func()
}

func newFixtureOn(t *testing.T, capacity int64) (*fixture, *testVolume) {
	v := &testVolume{t: t, capacity: capacity, synced: make(map[string]int64)}
	f := openFixtureOn(t, v, t.TempDir(), memstore.New())
	f.Upgrade()
	return f, v
}

func (v *testVolume) sync(file *os.File) error {
	if failure := v.failure; failure != nil {
		v.failure = nil
		return failure
	}
	info, err := file.Stat()
	must(v.t, err)
	v.synced[file.Name()], v.fullest = info.Size(), max(v.fullest, v.capacity-v.free(filepath.Dir(file.Name())))
	if during := v.during; during != nil {
		v.during = nil
		during()
	}
	return nil
}

func (v *testVolume) syncDir(dir string) (err error) {
	v.named, err = filepath.Glob(filepath.Join(dir, "*"))
	return err
}

func (v *testVolume) free(dir string) int64 {
	entries, err := os.ReadDir(dir)
	must(v.t, err)
	free := v.capacity
	for _, e := range entries {
		info, err := e.Info()
		must(v.t, err)
		free -= info.Size()
	}
	return free
}

// cutPower opens the least that a power cut could leave: only synced names and bytes, and no removed file.
func (v *testVolume) cutPower(f *fixture) *fixture {
	dir := v.t.TempDir()
	for _, path := range v.named {
		data, err := os.ReadFile(path)
		if !errors.Is(err, os.ErrNotExist) {
			must(v.t, err)
			must(v.t, os.WriteFile(filepath.Join(dir, filepath.Base(path)), data[:v.synced[path]], 0o600))
		}
	}
	return openFixture(v.t, dir, f.memory.Crash(0))
}

func TestPowerCutKeepsWhatTheIndexFlushed(t *testing.T) {
	f, v := newFixtureOn(t, math.MaxInt64)
	flush := func() { must(t, f.Flush()) }
	durable := f.model.Clone()
	for _, step := range []func(){
		func() { f.append(2, 0, 10) }, flush, // a new file
		func() { f.append(2, 10, 20) }, flush, // a file that has been synced before
		func() { f.append(2, 20, 100) }, flush, // files that were sealed before their sync
		func() { f.trim(0, 40) }, func() { f.trim(1, 40) }, f.collect, // a dead file
		func() { f.trim(0, 100) }, flush, f.collect, // moves
		func() { f.append(2, 100, 700) }, flush, // more files than may be open
		func() { // a write during a compaction's sync
			f.append(2, 700, 701)
			v.during = func() { f.append(2, 701, 702) }
			must(t, f.folder.sync())
		}, flush,
	} {
		if step(); f.memory.Unflushed() == 0 {
			durable = f.model.Clone()
		}
		durable.Check(t, v.cutPower(f))
	}
	if f.cold.written == 0 || v.during != nil {
		t.Error("nothing was moved, or written during a sync")
	}
}

func TestFailedSyncIsNotRetried(t *testing.T) {
	f, v := newFixtureOn(t, math.MaxInt64)
	f.append(1, 0, 1)
	v.failure = syscall.EIO
	for range 2 {
		if err := f.Flush(); !errors.Is(err, syscall.EIO) {
			t.Errorf("flush: %v", err)
		}
		f.append(1, 1, 2)
	}
	f.folder.failure = nil // for the fixture's Close
}

func TestMovesFitANearlyFullDisk(t *testing.T) {
	const streams, each = 2, 320
	f, v := newFixtureOn(t, streams*each*testChunk+3*testFileBytes/2)
	f.append(streams, 0, each)
	f.trim(0, each)
	f.collect()
	f.wantChunksOnDisk(each)
	f.model.Check(t, f)
	if v.fullest > v.capacity {
		t.Errorf("the files took %d bytes of %d", v.fullest, v.capacity)
	}
}

func TestStartOnANearlyFullDiskMakesRoomForTheReplay(t *testing.T) {
	f, v := newFixtureOn(t, 350*testChunk)
	f.append(1, 0, 64)
	must(t, f.Flush())
	durable := f.model.Clone()
	f.append(1, 64, 300)
	restarted := openFixtureOn(t, v, f.config.Dir, f.memory.Crash(0))
	restarted.wantChunksOnDisk(64)
	durable.Check(t, restarted)
}

func TestStartRemovesNothingIfTheIndexIsDamaged(t *testing.T) {
	f, v := newFixtureOn(t, 100*testChunk)
	f.append(1, 0, 100)
	var b store.Batch
	b.Put(store.Streams, key(0, 0), []byte(refMarker))
	must(t, f.memory.Write(&b))
	must(t, f.Flush())
	openFixtureOn(t, v, f.config.Dir, f.memory.Crash(0)).wantChunksOnDisk(100)
}

func TestCheckpointWakesTheCollector(t *testing.T) {
	f := newFixture(t)
	f.append(1, 0, 1)
	before := len(f.deleted)
	must(t, f.Checkpoint(filepath.Join(t.TempDir(), "checkpoint")))
	if before != 0 || len(f.deleted) != 1 {
		t.Errorf("calls before: %d; after: %d", before, len(f.deleted))
	}
}

func TestVolumeSaysWhatIsFree(t *testing.T) {
	dir := t.TempDir()
	if free := (osVolume{}).free(dir); free <= 0 || free == math.MaxInt64 {
		t.Errorf("%d bytes are free", free)
	}
	if free := (osVolume{}).free(filepath.Join(dir, "missing")); free != math.MaxInt64 {
		t.Errorf("%d bytes are free where that is unknown", free)
	}
}
