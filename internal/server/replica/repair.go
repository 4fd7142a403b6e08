package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	patchRoute = "/v1/patch"
	// cutTimeout is how long a repair waits for its cut to be applied here.
	cutTimeout = 10 * time.Second
	// askTimeout bounds one question to a peer. Execution waits meanwhile.
	askTimeout = 2 * time.Second
	// maxRepairPause is the longest time between two requests for a lost range.
	maxRepairPause = time.Minute
)

// patchRequest is the body of POST /v1/patch, whose reply is a rocks.Patch.
type patchRequest struct {
	Cut    uint64       `json:"cut"`
	Family store.Family `json:"family"`
	From   []byte       `json:"from"`
	To     []byte       `json:"to"`
}

func (h *Host) routeRepair() {
	control.Handle(h.server, "POST "+patchRoute, control.ReplicaOnly, withRun(h, (*Replica).supplyPatch))
	control.Handle(h.server, "POST "+recallRoute, control.ReplicaOnly, withRun(h, (*Replica).supplyRecalled))
	control.Handle(h.server, "POST "+ScrubRoute, control.Anyone, withRun(h, (*Replica).serveScrub))
}

// startRepair starts a run's background repair and scrubbing.
func (r *Replica) startRepair(open *run) {
	if !r.host.file.Repair {
		return
	}
	if open.rocks != nil {
		open.users.Go(func() { r.repairAsNeeded(open) })
	}
	if r.host.file.ScrubRate > 0 {
		open.users.Go(func() { r.scrubSlowly(open) })
	}
}

func (r *Replica) repairAsNeeded(open *run) {
	var retry <-chan time.Time
	for backoff := minBackoff; ; {
		select {
		case <-open.ctx.Done():
			return
		case <-open.rocks.Found():
			backoff = minBackoff
		case <-retry:
			backoff = min(2*backoff, maxRepairPause)
		}
		if err := r.repairStore(open); err != nil && open.ctx.Err() == nil {
			r.log.Warn("cannot repair the store yet", "error", err)
			backoff = min(backoff, maxBackoff)
		}
		if retry = nil; len(open.rocks.Damaged()) > 0 {
			retry = time.After(backoff)
		}
	}
}

// repairStore returns once every damaged block is repaired or known to be lost.
func (r *Replica) repairStore(open *run) error {
	open.repairing.Lock()
	defer open.repairing.Unlock()
	for {
		if cause := open.rocks.RebuildCause(); cause != nil && len(r.others()) > 0 {
			open.cancel(fmt.Errorf("%w: %w", errRebuild, cause))
			return cause
		}
		err := open.rocks.Repair(open.ctx, func(ctx context.Context) (rocks.Cut, error) { return r.holdAtCut(ctx, open) })
		if err != nil || !repairable(open.rocks) {
			return err
		}
	}
}

func repairable(s rocks.Mender) bool {
	return slices.ContainsFunc(s.Damaged(), func(b rocks.Block) bool { return !b.Lost })
}

// others returns the other members with a store, in the order in which to ask them.
func (r *Replica) others() []wire.Member {
	return wire.Members{List: r.peersAmong(r.membership())}.WithStores()
}

// peersAmong puts the leader first, because it is never behind.
func (r *Replica) peersAmong(members wire.Members, leader uint16) []wire.Member {
	list := members.Without(r.id).List
	if i := slices.IndexFunc(list, func(m wire.Member) bool { return m.ID == leader }); i > 0 {
		list[0], list[i] = list[i], list[0]
	}
	return list
}

// holdAtCut logs a cut, and pauses execution there so that a patch cannot undo a later write.
//
// Repairs on several replicas cannot deadlock. Cuts are in one order, and a replica takes its
// snapshot before it pauses, so every peer can serve the earliest of them.
func (r *Replica) holdAtCut(ctx context.Context, open *run) (rocks.Cut, error) {
	if len(r.others()) == 0 {
		return rocks.Cut{Resume: func() {}}, nil
	}
	// Hand over first: another leader can answer the reads that fail here, and need not pause.
	if e := open.engine; e.Serving() && e.HasSuccessor() && repairable(open.rocks) {
		e.Handover(0)
		wait.Until(ctx, r.host.cfg.ElectionTimeout, func() bool { return !e.LeadsAny() })
	}
	c, err := r.host.connect(&r.host.ownClient)
	if err != nil {
		return rocks.Cut{}, err
	}
	nonce := wire.Random() | 1 // an ordinary snapshot has 0
	hold := open.engine.Applier().HoldAt(nonce)
	leased, release := context.WithCancelCause(ctx)
	resume := func() {
		hold.Resume()
		release(nil)
	}
	// Wait for the cut to execute here, not for the reply. If the reply is lost, a paused leader cannot
	// repeat it.
	open.users.Go(func() {
		snapshot, err := inhouse.Extras(c).AtShard(r.shard).MarkedSnapshot(leased, nonce)
		if err != nil {
			release(err)
			return
		}
		<-leased.Done()
		snapshot.Close()
	})
	select {
	case id := <-hold.Reached():
		cut := rocks.Cut{Resume: resume}
		for _, peer := range r.others() {
			cut.Suppliers = append(cut.Suppliers, r.supplier(peer, id))
		}
		return cut, nil
	case <-leased.Done():
		err = context.Cause(leased)
	case <-time.After(cutTimeout):
		err = fmt.Errorf("it was not applied within %v", cutTimeout)
	}
	resume()
	return rocks.Cut{}, fmt.Errorf("making a cut: %w", err)
}

func (r *Replica) supplier(peer wire.Member, cut uint64) rocks.Supplier {
	return func(ctx context.Context, in store.Range) (rocks.Patch, error) {
		ctx, cancel := context.WithTimeout(ctx, askTimeout)
		defer cancel()
		return control.Post[rocks.Patch](ctx, r.host.peers, peer, r.path(patchRoute), patchRequest{cut, in.Family, in.From, in.To})
	}
}

func (*Replica) supplyPatch(ctx context.Context, open *run, req patchRequest) (rocks.Patch, error) {
	if req.Family >= store.Families {
		return rocks.Patch{}, control.Errorf(control.Invalid, "there is no column family %d", req.Family)
	}
	if err := open.needStore(); err != nil {
		return rocks.Patch{}, err
	}
	if open.rocks == nil {
		return rocks.Patch{}, control.Errorf(control.Invalid, "a custom state machine has no patches")
	}
	var (
		cut store.Snapshot
		err error
	)
	wait.Until(ctx, askTimeout/2, func() bool {
		if cut == nil {
			cut, err = open.engine.Applier().Snapshot(req.Cut)
		}
		return !errors.Is(err, apply.ErrNotYet) || open.needsCheckpoint()
	})
	// This replica needs a checkpoint to reach the cut, and peers refuse one until the range is repaired
	// or known to be lost. Answering "damaged" breaks that deadlock.
	if errors.Is(err, apply.ErrNotYet) && open.needsCheckpoint() {
		return rocks.Patch{Damaged: true}, nil
	}
	if err != nil {
		return rocks.Patch{}, control.Errorf(control.Unavailable, "cut %d: %v", req.Cut, err)
	}
	defer cut.Release()
	return open.rocks.Supply(cut, store.Range{Family: req.Family, From: req.From, To: req.To})
}

// needsCheckpoint reports whether the store waits for a checkpoint.
func (open *run) needsCheckpoint() bool {
	_, wanted := open.engine.Wants()
	return wanted
}

// describeDamage says what is wrong with the store, if anything is.
func describeDamage(s rocks.Mender) string {
	if s == nil {
		return ""
	}
	if err := s.RebuildCause(); err != nil {
		return "its store must be rebuilt from another replica: " + err.Error()
	}
	blocks := s.Damaged()
	if len(blocks) == 0 {
		return ""
	}
	if last := blocks[len(blocks)-1]; last.Lost {
		return fmt.Sprintf("no replica has a good copy of %v; `eyewall scrub` lists all damage", last.Range)
	}
	return fmt.Sprintf("damaged blocks that wait for repair: %d", len(blocks))
}
