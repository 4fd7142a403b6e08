package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/link"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// Hardware is a process's arena, rings and ports. It outlives an Engine, as a
// driver cannot let go of memory that a NIC writes to. The first Open sets it up.
type Hardware struct {
	// MapNVM maps the NVM file at a size, creating it if need be; or, for size 0,
	// as it is, failing with fs.ErrNotExist. Each call voids the last mapping.
	MapNVM func(size int) ([]byte, error)
	// Persister flushes the NVM. It is nil in disk mode, which has no rings.
	Persister nvm.Persister
	Driver    dataplane.Driver
	// Addr is log 0's address.
	Addr           netip.AddrPort
	Buffers, Lanes int
	// Slots is the length of each ring, or 0 for the default.
	Slots int

	mem   []byte
	epoch uint64
	arena *nvm.Arena
	rings []*nvm.Ring
	links *link.Host
	ports []*link.Port
	// portsOpen is for jobs, which may finish during recovery, before there are ports.
	portsOpen atomic.Bool
	// pinned is the buffers that the rings of a closed engine point to. The next Open recovers
	// entries from them, so no packet may be received there until it has.
	pinned []nvm.Buffer
}

// MinBuffers is the smallest arena that a number of logs can work with.
func MinBuffers(logs int) int { return logs * 8 * wire.MaxSpans }

// share is how many buffers one log may hold. The rest are for the driver, and for packets that
// are not part of an entry yet.
func (hw *Hardware) share(logs int) int { return hw.Buffers * 6 / 10 / logs }

// Arena returns the arena, once an engine has opened.
func (hw *Hardware) Arena() *nvm.Arena { return hw.arena }

// readRings returns what the rings hold.
func (hw *Hardware) readRings() (nvm.Recovered, error) {
	mem := hw.mem
	if mem == nil {
		var err error
		if mem, err = hw.MapNVM(0); err != nil {
			return nvm.Recovered{}, err
		}
	}
	return nvm.Recover(mem)
}

// reset empties the rings, and on its first call makes the arena and the ports. What the rings
// held must be in the flashlog by then.
func (hw *Hardware) reset(cfg *Config) (err error) {
	logs, mtu := cfg.Logs, cfg.MTU
	switch {
	case hw.arena != nil:
		for _, ring := range hw.rings {
			ring.Release(ring.Len())
		}
		for _, b := range hw.pinned {
			hw.arena.Release(b)
		}
		hw.pinned = nil
	case hw.Persister == nil:
		hw.arena = nvm.NewArena(hw.Buffers, mtu)
	default:
		layout := nvm.Layout{Logs: logs, Buffers: hw.Buffers, MTU: mtu, Slots: hw.Slots}
		mem, err := hw.MapNVM(layout.Size())
		if err != nil {
			return err
		}
		hw.epoch = wire.Random()
		if hw.arena, hw.rings, err = nvm.Format(mem, layout, hw.epoch, hw.Persister); err != nil {
			return err
		}
		hw.mem = mem
	}
	if hw.ports == nil {
		ports, err := hw.Driver(dataplane.Config{Arena: hw.arena, Addr: hw.Addr, Queues: logs, Lanes: hw.Lanes, MTU: mtu})
		if err != nil {
			return fmt.Errorf("opening the dataplane at %v: %w", hw.Addr, err)
		}
		hw.links = link.Wrap(ports, link.Config{
			Self: cfg.Self, FirstPort: hw.Addr.Port(), Logs: logs, MTU: mtu, Interval: cfg.ElectionTimeout, Arena: hw.arena,
		})
		hw.ports = hw.links.Ports()
		hw.portsOpen.Store(true)
	}
	return nil
}

// Close closes the ports.
func (hw *Hardware) Close() (err error) {
	for _, port := range hw.ports {
		err = errors.Join(err, port.Close())
	}
	hw.ports = nil
	return err
}
