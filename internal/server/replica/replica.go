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
)

// Replica is a host's replica of one shard.
type Replica struct {
	host *Host
	// id is the replica's member id in its shard.
	shard, id uint16
	identity  engine.Identity
	dir       string
	log       *slog.Logger
	stores    storeFolder

	// ctx ends when the replica is to stop.
	ctx  context.Context
	stop context.CancelFunc
	// The supervisor sets these two as it ends. drained says that the NVM holds nothing that the replica needs.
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
	if file.Joined {
		id.Members.Version = 0 // it was written before the change committed
	}
	return id
}

// newReplica finds a replica's files in dir. It opens no engine.
func (h *Host) newReplica(dir string, id engine.Identity) (_ *Replica, err error) {
	r := &Replica{host: h, id: id.Self, identity: id, dir: dir, log: h.log, members: id.Members}
	if r.stores, err = findStore(dir, &h.file, h.cfg.Machine != nil, r.log); err != nil {
		return nil, err
	}
	r.stores.logs, r.stores.pool = id.Logs, &h.pool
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
