// Package rings shares a host's NVM among its shards. They all use one arena, since a NIC receives a
// packet before anyone knows whose it is. Shard 0 has the file's own rings, one for each log. Any
// other shard borrows one from the annex, or runs without, as in disk mode.
//
// The arena cannot be reused while a ring of the last run points into it. But a shard may be opened
// long after the host has started, or never. So Open first copies such rings to their shards' folders
// (kept.go), where Recover finds them.
//
// Any thread may call a Pool, but the calls block on the disk, so a lane never does.
package rings

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// ErrOtherRun means that the NVM is readable, but does not have the rings that were asked for.
var ErrOtherRun = errors.New("the NVM is not that of the last run")

const shardsDir = "shards"

// ShardDir returns the folder of a host's replica of a shard.
func ShardDir(hostDir string, shard uint16) string {
	if shard == 0 {
		return hostDir
	}
	return path.Join(hostDir, shardsDir, strconv.Itoa(int(shard)))
}

// Config describes a host's NVM.
type Config struct {
	// Map maps the file at a size, creating it if need be; or, for size 0, as it is.
	Map func(size int) ([]byte, error)
	// Persister is nil in disk mode, which has no rings.
	Persister nvm.Persister
	Layout    nvm.Layout
	// Annex is the number of rings for shards other than 0.
	Annex int

	FS  host.FS
	Dir string
}

// Pool is a host's arena and rings.
type Pool struct {
	cfg Config

	mu    sync.Mutex
	mem   []byte
	arena *nvm.Arena
	// first is shard 0's rings, and epoch the file's.
	first []*nvm.Ring
	epoch uint64
	// borrowers has the shard that uses each ring of the annex, or 0.
	borrowers []uint16
	// pinned is the buffers that the rings of closed shards point to. The entries there have yet to be
	// recovered, so no packet may be received over them.
	pinned map[uint16][]nvm.Buffer
}

// New returns a Pool, and touches nothing.
func New(cfg Config) *Pool { return &Pool{cfg: cfg, pinned: map[uint16][]nvm.Buffer{}} }

// Recover returns what a shard's rings of an epoch held. dir is the shard's folder. It fails as
// nvm.Recover does, or with ErrOtherRun.
func (p *Pool) Recover(shard uint16, dir string, epoch uint64) (found nvm.Recovered, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// A copy that is unreadable may have been cut short, and then the NVM is still as it was.
	if found, err = readKept(p.cfg.FS, dir, epoch); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, host.ErrDamaged) {
		return found, err
	}
	mem := p.mem
	if mem == nil {
		if mem, err = p.cfg.Map(0); err != nil {
			return nvm.Recovered{}, err
		}
	}
	switch n := slices.Index(p.borrowers, shard); {
	case shard == 0:
		found, err = nvm.Recover(mem)
	case p.mem == nil:
		err = eachInAnnex(mem, func(owner uint16, ring nvm.Recovered) error {
			if owner == shard && ring.Epoch == epoch {
				found = ring
			}
			return nil
		})
	case n >= 0: // the others are in use, and must not be read
		if _, found, err = nvm.RecoverAnnex(mem, n); errors.Is(err, nvm.ErrVacant) {
			err = host.ErrDamaged
		}
	default:
		err = nil
	}
	if err == nil && found.Epoch != epoch {
		return nvm.Recovered{}, ErrOtherRun
	}
	return found, err
}

func eachInAnnex(mem []byte, visit func(owner uint16, ring nvm.Recovered) error) error {
	for n := 0; ; n++ {
		owner, ring, err := nvm.RecoverAnnex(mem, n)
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, nvm.ErrVacant):
			continue
		case err == nil:
			err = visit(owner, ring)
		}
		if err != nil {
			return err
		}
	}
}

// Open returns the arena, and on its first call formats the NVM. The rings of the shards in drained
// must be in their flashlogs by then.
func (p *Pool) Open(drained ...uint16) (*nvm.Arena, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	cfg := &p.cfg
	if p.arena != nil {
		return p.arena, nil
	}
	if err := p.keepAll(drained); err != nil {
		return nil, err
	}
	if cfg.Persister == nil {
		p.arena = nvm.NewArena(cfg.Layout.Buffers, cfg.Layout.MTU)
		return p.arena, nil
	}
	mem, err := cfg.Map(cfg.Layout.Size() + cfg.Annex*nvm.AnnexRingSize)
	if err != nil {
		return nil, err
	}
	p.epoch = wire.Random()
	if p.arena, p.first, err = nvm.Format(mem, cfg.Layout, p.epoch, cfg.Persister); err != nil {
		return nil, err
	}
	p.mem, p.borrowers = mem, make([]uint16, cfg.Annex)
	return p.arena, nil
}

// keepAll copies the last run's rings to their shards' folders.
func (p *Pool) keepAll(drained []uint16) error {
	others, err := p.cfg.FS.List(path.Join(p.cfg.Dir, shardsDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) || len(others) == 0 && slices.Contains(drained, 0) {
		return ignoreAbsent(err)
	}
	var first nvm.Recovered
	mem, err := p.cfg.Map(0)
	if err == nil {
		first, err = nvm.Recover(mem)
	}
	if errors.Is(err, host.ErrDamaged) {
		return nil // a shard that needed its ring will find that it has lost state
	} else if err != nil {
		return ignoreAbsent(err)
	}
	keep := func(shard uint16, found nvm.Recovered) error {
		if slices.Contains(drained, shard) {
			return nil
		}
		// The host may no longer hold that shard.
		return ignoreAbsent(writeKept(p.cfg.FS, ShardDir(p.cfg.Dir, shard), &found))
	}
	if err := keep(0, first); err != nil {
		return err
	}
	return eachInAnnex(mem, keep)
}

func ignoreAbsent(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Take gives a shard empty rings, one for each log, and their epoch; or none, and 0. What its last ones
// held must be in its flashlog, and its meta/ must say so. It comes after Open.
func (p *Pool) Take(shard uint16, dir string) (rings []*nvm.Ring, epoch uint64, err error) {
	// If a copy outlived this, a meta/ that was put back could have it replayed over later entries.
	if err := removeKept(p.cfg.FS, dir); err != nil {
		return nil, 0, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.free(shard); err != nil || shard == 0 {
		return p.first, p.epoch, err
	}
	n := slices.Index(p.borrowers, 0)
	if n < 0 {
		return nil, 0, nil
	}
	epoch = wire.Random()
	ring, err := nvm.FormatAnnex(p.mem, n, shard, epoch, p.cfg.Persister)
	if err != nil {
		return nil, 0, err
	}
	p.borrowers[n] = shard
	return []*nvm.Ring{ring}, epoch, nil
}

// Pin takes over the buffers that a closed shard's rings point to, until Take or Free.
func (p *Pool) Pin(shard uint16, buffers []nvm.Buffer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pinned[shard] = append(p.pinned[shard], buffers...)
}

// Free takes back the rings of a closed shard that has no more need of what they hold.
func (p *Pool) Free(shard uint16) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.free(shard)
}

func (p *Pool) free(shard uint16) error {
	if shard == 0 {
		for _, ring := range p.first {
			ring.Release(ring.Len())
		}
	} else if n := slices.Index(p.borrowers, shard); n >= 0 {
		if err := nvm.ClearAnnex(p.mem, n, p.cfg.Persister); err != nil {
			return err
		}
		p.borrowers[n] = 0
	}
	for _, b := range p.pinned[shard] {
		p.arena.Release(b)
	}
	delete(p.pinned, shard)
	return nil
}
