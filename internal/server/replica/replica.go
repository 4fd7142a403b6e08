package replica

import (
	"context"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/ledger"
)

// Replica is a host's replica of one shard.
type Replica struct {
	host *Host
	// id is the replica's member id in its shard.
	shard, id uint16
	entry     ledger.Entry
	identity  engine.Identity
	dir       string
	log       *slog.Logger
	stores    storeFolder

	// ctx ends when the replica is to stop.
	ctx  context.Context
	stop context.CancelFunc
	// dropping says that its files are about to be deleted, so there is nothing to save.
	dropping atomic.Bool
	// reshaped signals that the store's range or handoff has changed.
	reshaped chan struct{}
	// campaign has the first run stand for election at once.
	campaign bool
	// done is closed once the supervisor has ended, and set err and drained.
	// drained says that the NVM holds nothing that the replica needs.
	done    chan struct{}
	err     error
	drained bool

	mu sync.Mutex
	// current is nil while the engine is closed.
	current *run
	members wire.Members
	level   wire.Level
	problem string
	// counted is the counters of earlier runs.
	counted status.Counters

	recalls    recalls
	failed     failedReads
	repairs    repairCounts
	rebuilding atomic.Bool
	copying    copying
}

// repairCounts is the part of status.Repairs that neither the store nor the open engine counts.
type repairCounts struct {
	entries, metadata, rebuilds, bytes atomic.Uint64
}

// firstIdentity describes the replica of shard 0 that a folder was made with.
func firstIdentity(file *config.Replica) engine.Identity {
	id := engine.Identity{
		Cluster: file.Cluster.ID, Self: file.ID, Logs: file.Cluster.Logs, MTU: file.Cluster.MTU,
		Members: address.AllLogged(file.Cluster.Members), ClientKey: file.Cluster.ClientKey, ReplicaKey: file.ReplicaKey,
	}
	if file.Joined || file.HostOnly {
		id.Members.Version = 0 // it was written before the change committed
	}
	return id
}

// identityOf describes a replica that a host's ledger lists.
func identityOf(file *config.Replica, shard uint16, entry ledger.Entry) engine.Identity {
	id := firstIdentity(file)
	id.Shard, id.Self, id.Host, id.Queues = shard, entry.Member, file.ID, file.Cluster.Logs
	if shard != 0 {
		id.Logs = 1
	}
	if len(entry.Members.List) > 0 {
		id.Members = address.AllLogged(entry.Members)
	} else if entry.Member != file.ID {
		id.Members.Version = 0 // the ledger was lost, and only the log knows
	}
	return id
}

func isWitness(members wire.Members, id uint16) bool {
	m, _ := members.Find(id)
	return m.Role == wire.Witness
}

// newReplica finds a replica's files. It opens no engine.
func (h *Host) newReplica(shard uint16, entry ledger.Entry) (_ *Replica, err error) {
	id, log, dir := identityOf(&h.file, shard, entry), h.log, engine.ShardDir(h.cfg.Dir, shard)
	if shard != 0 {
		log = log.With("shard", shard)
	}
	r := &Replica{
		host: h, shard: shard, id: id.Self, entry: entry, identity: id, dir: dir, log: log, members: id.Members,
		reshaped: make(chan struct{}, 1), done: make(chan struct{}),
	}
	if r.stores, err = findStore(dir, &h.file, h.cfg.Machine != nil, r.log); err != nil {
		return nil, err
	}
	r.stores.logs, r.stores.pool, r.stores.witness = id.Logs, &h.pool, isWitness(id.Members, id.Self)
	r.failed.path, r.failed.cluster = filepath.Join(dir, failedName), id.Cluster
	if err := r.failed.load(id.Logs); fatal(err) {
		return nil, err
	} else if err != nil {
		r.log.Warn("cannot read which commands failed; only the trim keeps them from a replay", "error", err)
	}
	r.ctx, r.stop = context.WithCancel(h.ctx)
	return r, nil
}

// Shard returns the id of the replica's shard.
func (r *Replica) Shard() uint16 { return r.shard }

// membership returns the newest that the replica knows, and the leader or 0.
func (r *Replica) membership() (members wire.Members, leader uint16) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.current == nil {
		return r.host.locator.Book().Place(r.members), 0
	}
	return r.current.engine.Members(), r.current.engine.Leader()
}

// path returns a control route for the replica's shard.
func (r *Replica) path(route string) string { return control.InShard(route, r.shard) }
