package replica

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

const (
	checkpointRoute = "/v1/checkpoint"
	// installGrace is how long the log is kept for a peer that has just copied a checkpoint.
	installGrace = 10 * time.Second
)

// serveCheckpoint makes a checkpoint for a peer or a backup.
func (r *Replica) serveCheckpoint(cut uint64) (dir string, release func(), err error) {
	open, err := r.acquire()
	if err != nil {
		return "", nil, err
	}
	defer open.users.Done()
	if err := open.needStore(); err != nil {
		return "", nil, err
	}
	// It may have restarted since the caller saw it at the cut.
	if open.engine.Applier().Executed(0) < cut {
		return "", nil, control.Errorf(control.Unavailable, "replica %d has not reached the cut", r.id)
	}
	unpin := open.engine.Pin()
	dir = r.stores.outgoing()
	release = func() {
		if err := os.RemoveAll(dir); err != nil {
			r.log.Warn("removing a checkpoint", "error", err)
		}
		time.AfterFunc(installGrace, unpin)
	}
	if err := open.engine.Applier().Checkpoint(dir); err != nil {
		release()
		return "", nil, control.Errorf(control.Unavailable, "replica %d cannot make a checkpoint now: %v", r.id, err)
	}
	return dir, release, nil
}

// fetchCheckpoint copies, from the leader or else any peer, a store that has applied each log up to
// the index in least. It returns that store's progress.
func (r *Replica) fetchCheckpoint(ctx context.Context, members wire.Members, leader uint16, least *wire.Vector) (*state.Progress, error) {
	sources := r.peersAmong(members, leader) // a new witness keeps its store for as long as a voter may need it
	if len(sources) == 0 {
		return nil, fmt.Errorf("its store needs log entries that are gone, and it has no peer: %w", consensus.ErrCannotRejoin)
	}
	r.rebuilding.Store(true)
	defer r.rebuilding.Store(false)
	var failures error
	for _, source := range sources {
		at, err := r.fetchFrom(ctx, source, least)
		if err == nil {
			return at, nil
		}
		failures = errors.Join(failures, fmt.Errorf("from replica %d: %w", source.ID, err))
	}
	return nil, failures
}

func (r *Replica) fetchFrom(ctx context.Context, source wire.Member, least *wire.Vector) (*state.Progress, error) {
	// Asking is cheaper than copying a store that turns out to be behind.
	size, err := r.checkSource(ctx, source, least)
	if err != nil {
		return nil, err
	}
	r.log.Info("rebuilding the store from a checkpoint", "from", source.ID)
	progress, ended := r.watchCopy(ctx, size)
	defer ended()
	fetched, err := control.FetchFolder(ctx, r.host.peers, source, r.path(checkpointRoute), control.Fetch{Dir: r.stores.incoming(), Progress: progress})
	r.repairs.bytes.Add(uint64(fetched.Received))
	if err != nil {
		return nil, err
	}
	return r.stores.inspect(r.stores.incoming())
}

// checkSource returns about how large the source's store is.
func (r *Replica) checkSource(ctx context.Context, source wire.Member, least *wire.Vector) (size int64, _ error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	s, err := FetchShardStatus(ctx, r.host.peers, source, r.shard)
	if err != nil {
		return 0, err
	}
	if len(s.Logs) == 0 {
		return 0, errors.New("it is recovering")
	}
	if s.Role == status.Witness {
		return 0, errors.New("it keeps no store")
	}
	for i, log := range s.Logs {
		if log.Applied < least[i] || log.Applied+1 < log.First {
			return 0, fmt.Errorf("it has not applied enough of log %d", i)
		}
	}
	return s.StoreBytes, nil
}

// mendStore runs between engines. It installs a checkpoint if one has been
// fetched, or if the last run ended for damage to the store and a peer has one.
func (r *Replica) mendStore(closed *engine.Engine, checkpoint *state.Progress, cause error) {
	var err error
	if !closed.IsWitness() && (errors.Is(cause, errRebuild) || errors.Is(cause, apply.ErrUnrecalled) || errors.Is(cause, host.ErrDamaged)) {
		r.reportProblem("rebuilding the store", cause)
		least, _ := closed.Wants()
		checkpoint, err = r.fetchCheckpoint(r.ctx, closed.Members(), closed.Leader(), &least)
	}
	if err == nil && checkpoint != nil {
		r.mu.Lock()
		invariant.Assert(r.current == nil, "the store is swapped only between runs")
		r.mu.Unlock()
		if err = closed.Installing(checkpoint); err == nil {
			err = r.stores.install()
		}
		if err == nil && closed.IsWitness() {
			r.log.Info("has a store now")
		} else if err == nil {
			r.rebuilt()
		}
	}
	if err != nil {
		r.reportProblem("cannot rebuild the store yet", err)
	}
}

// rebuilt records that the store is whole again, and removes the damaged one. Until now that may have
// held the only copy of some data.
func (r *Replica) rebuilt() {
	r.repairs.rebuilds.Add(1)
	r.log.Info("the store is rebuilt")
	if err := r.stores.removeDamaged(); err != nil {
		r.log.Warn("removing the damaged store", "error", err)
	}
}
