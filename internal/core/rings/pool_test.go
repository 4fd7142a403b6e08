package rings

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/testkit/simdisk"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	dir    = "/host"
	shards = 3
)

var layout = nvm.Layout{Logs: 1, Buffers: 16, MTU: 1500, Slots: 4}

// machine has a pool in which each shard has appended one entry.
type machine struct {
	t      *testing.T
	disk   *simdisk.Disk
	nvm    *simdisk.NVM
	pool   *Pool
	epochs [shards]uint64
}

func newMachine(t *testing.T) *machine {
	m := &machine{t: t, disk: simdisk.New(1), nvm: simdisk.NewNVM(1, layout.Size()+(shards-1)*nvm.AnnexRingSize)}
	m.nvm.OnCut = m.disk.Trip
	arena, err := m.restart().Open()
	m.check(err)
	for shard := range uint16(shards) {
		m.check(m.disk.MkdirAll(path.Join(ShardDir(dir, shard), keptDir)))
		var rings []*nvm.Ring
		rings, m.epochs[shard], err = m.pool.Take(shard, ShardDir(dir, shard))
		m.check(err)
		var b [1]nvm.Buffer
		arena.Alloc(b[:])
		data := fmt.Append(arena.Bytes(b[0])[:0], "entry of ", shard)
		rings[0].Append(nvm.Slot{Index: 1, Term: 2, Sum: host.Checksum(0, data)}, []nvm.Span{{Buffer: b[0], Data: data}})
		m.pool.Pin(shard, b[:])
	}
	return m
}

func (m *machine) check(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *machine) restart() *Pool {
	m.disk.PowerCut()
	m.nvm.PowerCut()
	m.pool = New(Config{
		Map:       func(int) ([]byte, error) { return m.nvm.Bytes(), nil },
		Persister: m.nvm, Layout: layout, Annex: shards - 1, FS: m.disk, Dir: dir,
	})
	return m.pool
}

func (m *machine) recover(shard uint16) (nvm.Recovered, error) {
	return m.pool.Recover(shard, ShardDir(dir, shard), m.epochs[shard])
}

func (m *machine) expectEntries(when string) {
	m.t.Helper()
	for shard := range uint16(shards) {
		found, err := m.recover(shard)
		if err != nil || len(found.Logs) != 1 || len(found.Logs[0].Entries) != 1 {
			m.t.Fatalf("%s: shard %d recovers %+v, %v", when, shard, found, err)
		}
		if e := found.Logs[0].Entries[0]; string(e.Payload) != fmt.Sprint("entry of ", shard) || e.Index != 1 || e.Term != 2 {
			m.t.Fatalf("%s: shard %d recovers %+v", when, shard, e)
		}
	}
}

func TestRingsOutliveRunsInWhichTheirShardsDoNotOpen(t *testing.T) {
	m := newMachine(t)
	m.expectEntries("in the same run")
	for run := range 3 {
		m.restart()
		m.expectEntries(fmt.Sprint("before run ", run))
		arena, err := m.pool.Open()
		m.check(err)
		mem, _ := arena.Memory()
		clear(mem) // as packets would
		m.expectEntries(fmt.Sprint("in run ", run))
	}
}

func TestRingsOutliveAPowerCutAtEveryStepOfOpen(t *testing.T) {
	for _, device := range []string{"disk", "nvm"} {
		for step, cut := 1, true; cut; step++ {
			m := newMachine(t)
			if m.restart(); device == "disk" {
				m.disk.CutAfter(step)
			} else {
				m.nvm.CutAfter(step)
			}
			_, _ = m.pool.Open() // it fails if the cut comes
			cut = m.disk.Down()
			m.restart()
			m.expectEntries(fmt.Sprintf("after a cut at step %d of the %s", step, device))
		}
	}
}

func TestAShardThatTakesNewRingsCannotRecoverItsOldOnes(t *testing.T) {
	m := newMachine(t)
	_, err := m.restart().Open()
	m.check(err)
	for shard := range uint16(shards) {
		_, _, err := m.pool.Take(shard, ShardDir(dir, shard))
		m.check(err)
	}
	m.restart()
	for shard := range uint16(shards) {
		if found, err := m.recover(shard); !errors.Is(err, ErrOtherRun) {
			t.Errorf("shard %d recovers %+v, %v", shard, found, err)
		}
	}
}

func TestADamagedCopyIsNeverTakenForAnEmptyRing(t *testing.T) {
	m := newMachine(t)
	_, err := m.restart().Open()
	m.check(err)
	name := keptPath(ShardDir(dir, 1), m.epochs[1])
	for _, at := range []int64{0, 5, 16, 24, host.PageSize, host.PageSize + 9, host.PageSize + 50} {
		m.disk.FlipBit(name, at*8)
		if found, err := m.recover(1); !errors.Is(err, ErrOtherRun) {
			t.Errorf("with byte %d damaged it recovers %+v, %v", at, found, err)
		}
		m.disk.FlipBit(name, at*8)
	}
	page := m.disk.Bytes(name)
	host.Frame{Magic: keptFrame.Magic, Version: keptFrame.Version + 1}.Put(page[:host.PageSize], nil)
	m.disk.SetBytes(name, page)
	if _, err := m.recover(1); !errors.Is(err, host.ErrNewerFormat) {
		t.Errorf("a newer copy gives %v", err)
	}
}

func TestAShardRunsWithoutARingUntilOneIsFree(t *testing.T) {
	m := newMachine(t)
	const late = shards
	if _, _, err := m.pool.Take(late, ShardDir(dir, late)); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a shard with no folder gets %v", err)
	}
	m.check(m.disk.MkdirAll(path.Join(ShardDir(dir, late), keptDir)))
	if rings, epoch, err := m.pool.Take(late, ShardDir(dir, late)); rings != nil || epoch != 0 || err != nil {
		t.Fatalf("with every ring in use it gets %v, %d, %v", rings, epoch, err)
	}
	m.check(m.pool.Free(1))
	if rings, _, err := m.pool.Take(late, ShardDir(dir, late)); len(rings) != 1 || rings[0].Len() != 0 || err != nil {
		t.Fatalf("with a ring free it gets %v, %v", rings, err)
	}
	if free, total := m.pool.arena.Usage(); total-free != shards-1 {
		t.Errorf("%d buffers are pinned for %d rings", total-free, shards-1)
	}
}
