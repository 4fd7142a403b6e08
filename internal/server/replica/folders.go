package replica

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/meta"
	"github.com/eyewall-io/eyewall/internal/core/shard/follow"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/ledger"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// unbornName marks the folder of a clone whose store may still be its parent's.
const unbornName = "unborn"

// findReplicas reads the ledger and the last map, and lists the replicas that the host holds.
func (h *Host) findReplicas() error {
	p := &h.placements
	p.running, p.strays = map[uint16]*action{}, map[uint16]follow.Held{}
	var lost, err error
	if p.ledger, lost, err = ledger.Open(h.cfg.Dir, ledger.Owner{Cluster: h.file.Cluster.ID, Host: h.file.ID}); err != nil {
		return err
	} else if lost != nil {
		h.log.Warn("the ledger of replicas is lost; they will be found again from the map", "error", lost)
	}
	if err := h.loadMap(); err != nil {
		return err
	}
	entries := p.ledger.Contents().Shards
	if entries == nil {
		entries = h.entriesWithoutLedger()
	}
	for shard, entry := range entries {
		r, err := h.newReplica(shard, entry)
		switch {
		case err != nil:
			return err
		case entry.Dropped:
			r.stop()
			if err := r.removeFiles(); err != nil {
				h.log.Warn("cannot remove a dropped replica's files", "shard", shard, "error", err)
			}
		default:
			h.replicas[shard] = r
		}
	}
	folders, _ := os.ReadDir(filepath.Join(h.cfg.Dir, ledger.Folder)) // most hosts have none
	for _, folder := range folders {
		if n, err := strconv.ParseUint(folder.Name(), 10, 16); err == nil && n != 0 && h.replicas[uint16(n)] == nil {
			p.strays[uint16(n)] = follow.Held{Shard: uint16(n), Member: h.memberOnDisk(uint16(n))}
		}
	}
	return nil
}

func (h *Host) loadMap() error {
	encoded, err := h.placements.ledger.Map()
	if errors.Is(err, host.ErrDamaged) {
		h.log.Warn("the last map is lost; shard 0 has another", "error", err)
		return nil
	}
	if err != nil || encoded == nil {
		return err
	}
	m, err := shardmap.Decode(encoded)
	if err == nil {
		h.placements.current.Store(m)
	}
	return err
}

// entriesWithoutLedger finds shard 0, which the map cannot place until it runs.
func (h *Host) entriesWithoutLedger() map[uint16]ledger.Entry {
	member := h.file.ID
	if h.file.HostOnly {
		member = 0
	}
	if durable.Exists(filepath.Join(h.cfg.Dir, ledger.Folder)) {
		if found := h.memberOnDisk(0); found != 0 {
			member = found
		}
	}
	if member == 0 {
		return nil
	}
	return map[uint16]ledger.Entry{0: {Member: member}}
}

// beginLedger writes the ledger for the first time, unless it has been.
func (h *Host) beginLedger() error {
	if h.placements.ledger.Contents().Incarnation != 0 {
		return nil
	}
	held := map[uint16]ledger.Entry{}
	for _, r := range h.Replicas() {
		held[r.shard] = r.entry
	}
	return h.placements.ledger.Note(held)
}

// memberOnDisk returns the member that a shard's meta/ belongs to, or 0.
func (h *Host) memberOnDisk(shard uint16) uint16 {
	return memberIn(engine.ShardDir(h.cfg.Dir, shard), h.file.Cluster.ID, shard)
}

func memberIn(dir string, cluster uint64, shard uint16) uint16 {
	file, state, err := meta.Open(oshost.FS, filepath.Join(dir, metaDir))
	if err != nil || file.Close() != nil || state.Cluster != engine.FolderID(cluster, shard) {
		return 0
	}
	return state.Replica
}

// join makes a replica with an empty store, which a checkpoint will replace. One that rejoins gets
// no meta/, so its engine knows that it has lost state. It keeps whatever files it has left.
func (h *Host) join(a follow.Action) error {
	r, err := h.newReplica(a.Shard, ledger.Entry{Member: a.Member, Members: a.Members})
	if err != nil {
		return err
	}
	if owner := h.memberOnDisk(a.Shard); a.Verb == follow.Join || owner != 0 && owner != a.Member || durable.Exists(filepath.Join(r.dir, unbornName)) {
		err = r.removeFiles()
	}
	if err == nil {
		err = durable.MkdirAll(r.dir, 0o700)
	}
	if err == nil && !durable.Exists(r.stores.path) && !durable.Exists(r.stores.record) {
		err = r.stores.create()
	}
	if err == nil && a.Verb == follow.Join {
		err = r.format(false)
	}
	if err == nil {
		err = h.note(r)
	}
	if err != nil {
		r.stop()
		return err
	}
	h.hold(r)
	r.log.Info("placed here", "as", a.Verb)
	h.run(r, nil)
	return nil
}

// format makes the meta/ and flashlog/ of a replica that the map has placed. The level is the first
// that has shards; the store's raises it.
func (r *Replica) format(seeded bool) error {
	cfg := r.engineConfig()
	cfg.Seeded, cfg.MaxLevel = seeded, wire.Level2
	return engine.Format(cfg)
}

// note puts a replica whose folder is finished in the ledger. It must not run before that.
func (h *Host) note(r *Replica) error {
	return h.placements.ledger.Note(map[uint16]ledger.Entry{r.shard: r.entry})
}

func (h *Host) hold(r *Replica) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.replicas[r.shard] = r
}

// drop stops a replica that the map shows to be gone, and deletes its files.
func (h *Host) drop(shard uint16) error {
	r, err := h.replica(shard)
	if err != nil {
		return os.RemoveAll(engine.ShardDir(h.cfg.Dir, shard)) // a stray, and so never shard 0
	}
	r.dropping.Store(true)
	r.stop()
	<-r.done
	if err := h.placements.ledger.Note(map[uint16]ledger.Entry{shard: {Member: r.id, Dropped: true}}); err != nil {
		return err
	}
	if err := r.removeFiles(); err != nil {
		return err
	}
	if err := h.hardware.Forget(shard); err != nil {
		return err
	}
	h.mu.Lock()
	delete(h.replicas, shard)
	h.mu.Unlock()
	r.log.Info("dropped")
	return nil
}

// removeFiles deletes all of a replica. Shard 0 shares its folder with the host, and an operator's
// links to other volumes stay.
func (r *Replica) removeFiles() error {
	if r.shard != 0 {
		return os.RemoveAll(r.dir)
	}
	err := errors.Join(os.RemoveAll(r.stores.path), r.stores.removeSiblings("."), os.RemoveAll(r.stores.record), os.RemoveAll(r.failed.path))
	for _, name := range []string{metaDir, flashlogDir} {
		files, unreadable := os.ReadDir(filepath.Join(r.dir, name))
		if !errors.Is(unreadable, fs.ErrNotExist) {
			err = errors.Join(err, unreadable)
		}
		for _, file := range files {
			err = errors.Join(err, os.RemoveAll(filepath.Join(r.dir, name, file.Name())))
		}
	}
	r.stores.keepsDamaged, r.failed.reads = false, nil
	return err
}
