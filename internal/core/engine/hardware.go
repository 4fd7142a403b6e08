package engine

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/link"
	"github.com/eyewall-io/eyewall/internal/core/rings"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// DefaultShardRings is the usual Hardware.ShardRings.
const DefaultShardRings = 64

// Hardware is a process's arena, rings, ports and lanes, which the engines of all its shards share. It
// outlives them, as a driver cannot let go of memory that a NIC writes to. The first Open sets it up.
type Hardware struct {
	// MapNVM maps the NVM file at a size, creating it if need be; or, for size 0,
	// as it is, failing with fs.ErrNotExist. Each call voids the last mapping.
	MapNVM func(size int) ([]byte, error)
	// Persister flushes the NVM. It is nil in disk mode, which has no rings.
	Persister nvm.Persister
	Driver    dataplane.Driver
	// Addr is queue 0's address.
	Addr           netip.AddrPort
	Buffers, Lanes int
	// Slots is the length of each ring, or 0 for the default.
	Slots int
	// ShardRings is how many shards other than 0 can have a ring. The rest run as in disk mode.
	ShardRings int

	// opened says that the next four fields are set, for good.
	opened atomic.Bool
	queues int
	arena  *nvm.Arena
	links  *link.Host
	lanes  []*Lane

	// logs counts those of the running engines.
	logs      atomic.Int32
	locations locations

	// No lane takes mu.
	mu       sync.Mutex
	rings    *rings.Pool
	running  []*Engine // by shard
	firstRun time.Time
}

// ShardDir returns the folder of a host's replica of a shard.
func ShardDir(hostDir string, shard uint16) string { return rings.ShardDir(hostDir, shard) }

// minShare is the fewest buffers that a log can work with.
const minShare = 2 * wire.MaxSpans

// MinBuffers is the smallest arena that a number of logs can work with.
func MinBuffers(logs int) int { return logs * 8 * wire.MaxSpans }

// share is how many buffers each of some logs may hold. The rest are for the driver, and for packets that
// are not part of an entry yet.
func (hw *Hardware) share(logs int) int { return max(hw.Buffers*6/10/logs, minShare) }

// shareNow is what a log may hold at present. Most shards are idle most of the time, so each log gets
// as much as if the host had only shard 0. Once half of the arena is in use, they get equal parts.
func (hw *Hardware) shareNow() int {
	if logs := int(hw.logs.Load()); logs > hw.queues {
		if free, total := hw.arena.Usage(); free < total/2 {
			return hw.share(logs)
		}
	}
	return hw.share(hw.queues)
}

// Arena returns the arena, once the hardware is open.
func (hw *Hardware) Arena() *nvm.Arena { return hw.arena }

// AllLanes returns the lanes, once the hardware is open. Each must be polled by one thread at a time.
func (hw *Hardware) AllLanes() []*Lane {
	if !hw.opened.Load() {
		return nil
	}
	return hw.lanes
}

func (hw *Hardware) pool(cfg *Config) *rings.Pool {
	hw.mu.Lock()
	defer hw.mu.Unlock()
	if hw.rings == nil {
		hw.rings = rings.New(rings.Config{
			Map: hw.MapNVM, Persister: hw.Persister, Annex: hw.ShardRings, FS: cfg.FS, Dir: cmp.Or(cfg.HostDir, cfg.Dir),
			Layout: nvm.Layout{Logs: cfg.queues(), Buffers: hw.Buffers, MTU: cfg.MTU, Slots: hw.Slots},
		})
	}
	return hw.rings
}

// Open makes the arena and the lanes of a host that may have no engine to open. It takes from cfg only
// what all shards have in common, and does nothing a second time.
func (hw *Hardware) Open(cfg Config) error { return hw.open(&cfg) }

// open is given the shard, if any, whose rings are in its flashlog already.
func (hw *Hardware) open(cfg *Config, drained ...uint16) error {
	arena, err := hw.pool(cfg).Open(drained...)
	if err != nil {
		return err
	}
	hw.mu.Lock()
	defer hw.mu.Unlock()
	if hw.opened.Load() {
		return nil
	}
	hw.arena, hw.queues, hw.locations.book = arena, cfg.queues(), cfg.Book
	ports, err := hw.Driver(dataplane.Config{Arena: arena, Addr: hw.Addr, Queues: hw.queues, Lanes: hw.Lanes, MTU: cfg.MTU})
	if err != nil {
		return fmt.Errorf("opening the dataplane at %v: %w", hw.Addr, err)
	}
	hw.links = link.Wrap(ports, link.Config{
		Self: cfg.host(), FirstPort: hw.Addr.Port(), Logs: hw.queues, MTU: cfg.MTU, Interval: cfg.ElectionTimeout, Arena: arena,
	})
	secret := wire.NewCookieSecret()
	for _, port := range hw.links.Ports() {
		hw.lanes = append(hw.lanes, newLane(hw, cfg, port, secret))
	}
	hw.opened.Store(true)
	return nil
}

// tickAt returns the time that the shards' ticks keep in step with. It differs from host to host, or
// their election timers would run out together.
func (hw *Hardware) tickAt(now time.Time) time.Time {
	hw.mu.Lock()
	defer hw.mu.Unlock()
	if hw.firstRun.IsZero() {
		hw.firstRun = now.Add(-time.Duration(wire.Random() % uint64(time.Second)))
	}
	return hw.firstRun
}

// Forget frees what a shard that failed to close has left in the NVM. Its folder must be gone for good.
func (hw *Hardware) Forget(shard uint16) error {
	if !hw.opened.Load() {
		return nil
	}
	return hw.rings.Free(shard)
}

func (hw *Hardware) admit(e *Engine) {
	hw.mu.Lock()
	defer hw.mu.Unlock()
	i, taken := slices.BinarySearchFunc(hw.running, e, func(a, b *Engine) int { return cmp.Compare(a.Shard(), b.Shard()) })
	invariant.Assert(!taken, "a host runs one engine for a shard")
	hw.running = slices.Insert(hw.running, i, e)
	hw.logs.Add(int32(len(e.groups)))
	hw.seatAll()
	e.wake()
}

func (hw *Hardware) dismiss(e *Engine) {
	hw.mu.Lock()
	defer hw.mu.Unlock()
	if i := slices.Index(hw.running, e); i >= 0 {
		hw.running = slices.Delete(hw.running, i, i+1)
		hw.logs.Add(-int32(len(e.groups)))
		hw.seatAll()
	}
}

// seatAll gives each lane its seats of the running engines. The caller holds mu.
func (hw *Hardware) seatAll() {
	for _, lane := range hw.lanes {
		var seats []*seat
		for _, e := range hw.running {
			if i := slices.IndexFunc(e.seats, func(s *seat) bool { return s.Lane == lane }); i >= 0 {
				seats = append(seats, e.seats[i])
			}
		}
		lane.setSeats(seats)
	}
}

// Close closes the ports. The lanes must have stopped.
func (hw *Hardware) Close() (err error) {
	if hw.opened.Swap(false) {
		for _, lane := range hw.lanes {
			err = errors.Join(err, lane.port.Close())
		}
		hw.lanes = nil
	}
	return err
}
