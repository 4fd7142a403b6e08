package replica

import (
	"context"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// TransferRequest is the body of POST /v1/transfer.
type TransferRequest struct {
	To uint16 `json:"to"`
}

// MembersRequest is the body of POST /v1/members, whose reply is the new wire.Members.
type MembersRequest struct {
	Add    *wire.Member `json:"add,omitempty"`
	Remove uint16       `json:"remove,omitempty"`
	Recast *wire.Recast `json:"recast,omitempty"`
}

// single reports whether it asks for exactly one change.
func (r MembersRequest) single() bool {
	if r.Recast != nil {
		return r.Add == nil && r.Remove == 0
	}
	return (r.Add == nil) != (r.Remove == 0)
}

func (h *Host) route() {
	s := h.server
	control.Handle(s, "GET /v1/status", control.Watchers, h.serveStatus)
	control.Handle(s, "POST /v1/flush", control.Anyone, withRun(h, (*Replica).flush))
	control.Handle(s, "POST /v1/digest", control.Anyone, withRun(h, (*Replica).digest))
	control.Handle(s, "POST /v1/transfer", control.AdminOnly, withRun(h, (*Replica).transfer))
	control.Handle(s, "POST /v1/members", control.AdminOnly, withRun(h, (*Replica).changeMembers))
	control.Handle(s, "POST /v1/upgrade", control.AdminOnly, withRun(h, (*Replica).upgrade))
	control.Handle(s, "POST /v1/set", control.AdminOnly, withRun(h, (*Replica).set))
	control.HandleFolder(s, checkpointRoute, control.ReplicaOrAdmin, func(ctx context.Context, cut uint64) (string, func(), error) {
		r, err := h.replica(control.ShardOf(ctx))
		if err != nil {
			return "", nil, err
		}
		return r.serveCheckpoint(cut)
	})
	h.locator.Route(s)
	h.keys.Route(s, h.peers.Close)
	h.routeRepair()
	h.routeRing()
	h.routeHoldings()
}

// FetchStatus asks a replica of shard 0 for its status.
func FetchStatus(ctx context.Context, c *control.Client, from wire.Member) (status.Replica, error) {
	return FetchShardStatus(ctx, c, from, 0)
}

// FetchShardStatus asks a replica of any shard for its status.
func FetchShardStatus(ctx context.Context, c *control.Client, from wire.Member, shard uint16) (status.Replica, error) {
	s, err := control.Get[status.Replica](ctx, c, from, control.InShard("/v1/status", shard))
	if err == nil && s.MaxLevel == 0 { // the first release reports no levels
		s.Level, s.MaxLevel = wire.Level1, wire.Level1
	}
	return s, err
}

func (r *Replica) flush(ctx context.Context, open *run, _ control.None) (control.None, error) {
	e := open.engine
	// A follower hears of the last commits a moment after the client does.
	before := e.Status()
	wait.Until(ctx, r.host.cfg.ElectionTimeout, func() bool {
		for i, log := range e.Status().Logs {
			if log.Executed < min(before.Logs[i].Last, log.Last) {
				return false
			}
		}
		return true
	})
	return control.None{}, e.Flush()
}

func (r *Replica) transfer(ctx context.Context, open *run, req TransferRequest) (none control.None, _ error) {
	e := open.engine
	switch {
	case !e.Members().Votes(req.To):
		return none, control.Errorf(control.Refused, "replica %d is not a voter", req.To)
	case !e.Members().Eligible(req.To):
		return none, control.Errorf(control.Refused, "replica %d is a witness, and cannot serve", req.To)
	case !e.Serving():
		return none, control.Errorf(control.Unavailable, "replica %d is not the leader", r.id)
	case req.To == r.id:
		return none, nil
	case e.Applier().Settings().PreferredLeader == r.host.file.ID:
		return none, control.Errorf(control.Refused, "it is the preferred leader, and would take over again: run `eyewall set preferred-leader %d`, or set that to none first", req.To)
	}
	e.Handover(req.To)
	if !wait.Until(ctx, 3*r.host.cfg.ElectionTimeout, func() bool { return e.Leader() == req.To && !e.LeadsAny() }) {
		return none, control.Errorf(control.Unavailable, "replica %d did not take over; it may be down, behind or rejoining", req.To)
	}
	return none, nil
}

func (r *Replica) changeMembers(ctx context.Context, open *run, req MembersRequest) (wire.Members, error) {
	if !req.single() {
		return wire.Members{}, control.Errorf(control.Invalid, "give either add or remove, or else recast")
	}
	if r.needsSteward(open) {
		return wire.Members{}, control.Errorf(control.Refused, "the cluster places its replicas itself: use `eyewall host add`, `host remove` and `host role`")
	}
	var add *wire.Member
	if req.Add != nil {
		add = new(address.Logged(*req.Add))
		if !address.Of(*req.Add).IPv4() && open.engine.Level() < wire.Level2 {
			return wire.Members{}, control.Errorf(control.Refused, "a host name or an IPv6 address needs level 2: run `eyewall upgrade` first")
		}
	}
	version, err := proposeChange(ctx, open, engine.Change{Add: add, Remove: req.Remove, Recast: req.Recast})
	if err != nil {
		return wire.Members{}, err
	}
	e := open.engine
	committed := func() bool {
		members := e.Members()
		if members.Version < version || !e.Settled() {
			return false
		}
		// Another leader may have made another change under that version.
		if req.Add != nil {
			_, added := members.Find(req.Add.ID)
			return added
		}
		if req.Recast != nil {
			m, listed := members.Find(req.Recast.ID)
			return listed && m.Role == req.Recast.Role
		}
		_, remains := members.Find(req.Remove)
		return !remains
	}
	if !wait.Until(ctx, time.Second+4*r.host.cfg.ElectionTimeout, committed) {
		return wire.Members{}, control.Errorf(control.Unavailable, "the change has not committed yet")
	}
	if req.Add != nil {
		r.host.locator.Book().Merge(address.Of(*req.Add))
	}
	return e.Members(), nil
}
