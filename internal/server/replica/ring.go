package replica

import (
	"context"
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/ring"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// askForMapAfter is how long a host waits for a visit before it asks for the map. One that has been
// removed gets no visit.
const askForMapAfter = 3 * time.Second

func (h *Host) routeRing() {
	h.office.Config = ring.Config{
		Peers: h.peers, Book: h.locator.Book(), Connect: func() (*client.Client, error) { return h.connect(&h.hostClient) },
		Members: func() wire.Members { return h.Cluster().Members }, Map: h.Map, Logger: h.log,
	}
	control.Handle(h.server, "GET "+ring.Route, control.Watchers, withRun(h, (*Replica).viewRing))
	control.Handle(h.server, "POST "+ring.Route, control.AdminOnly, withRun(h, (*Replica).commandRing))
	control.Handle(h.server, "POST "+ring.VisitRoute, control.ReplicaOnly, h.serveVisit)
	control.Handle(h.server, "POST "+ring.ChangeRoute, control.ReplicaOnly, withRun(h, (*Replica).changeForSteward))
	control.Handle(h.server, "POST "+ring.TransferRoute, control.ReplicaOnly, withRun(h, (*Replica).transferForSteward))
}

// attendRing starts what every host with a map does in the background, the first time that it is called.
func (h *Host) attendRing() {
	h.attending.Do(func() {
		h.tasks.Go(func() { h.office.Settle(h.ctx, h.unsettled) })
		h.tasks.Go(func() {
			for wait.For(h.ctx, askForMapAfter) {
				if !h.placements.visited.Swap(false) {
					h.askForMap()
				}
			}
		})
	})
}

func (h *Host) askForMap() {
	encoded, err := h.office.FetchMap(h.ctx)
	if err != nil || encoded == nil {
		return // shard 0 is down, which status shows
	}
	if err := h.takeMap(encoded); err != nil {
		h.log.Error("cannot store the map", "error", err)
	}
}

func (h *Host) unsettled() (shards []uint16) {
	for _, r := range h.Replicas() {
		if open, err := r.acquire(); err == nil {
			if open.engine.Serving() && open.engine.Applier().Stats().Unsettled > 0 {
				shards = append(shards, r.shard)
			}
			open.users.Done()
		}
	}
	return shards
}

// tendOffice keeps a steward running while this replica leads shard 0. A cluster that has no use for
// one never runs it.
func (r *Replica) tendOffice(open *run) {
	switch {
	case r.shard != 0:
	case !open.engine.Serving():
		r.host.office.Close()
	case r.needsSteward(open):
		r.host.office.Open()
	}
}

func (r *Replica) needsSteward(open *run) bool {
	a := open.engine.Applier()
	return r.host.cfg.Machine == nil && (a.Stats().MapVersion > 0 || a.Settings().NeedMap())
}

func (r *Replica) checkSteward(open *run) error {
	if r.shard != 0 || !open.engine.Serving() {
		return control.Errorf(control.Unavailable, "host %d does not lead shard 0", r.host.file.ID)
	}
	return nil
}

func (r *Replica) viewRing(ctx context.Context, open *run, _ control.None) (*steward.View, error) {
	if err := r.checkSteward(open); err != nil {
		return nil, err
	}
	if !r.needsSteward(open) {
		return &steward.View{Resting: true}, nil
	}
	var view *steward.View
	if !wait.Until(ctx, time.Second, func() bool { view = r.host.office.View(); return view != nil }) {
		return nil, control.Errorf(control.Unavailable, "the steward has yet to hear from the hosts")
	}
	return view, nil
}

func (r *Replica) commandRing(_ context.Context, open *run, c steward.Command) (none steward.Outcome, _ error) {
	switch err := r.checkSteward(open); {
	case err != nil:
		return none, err
	case r.host.cfg.Machine != nil:
		return none, control.Errorf(control.Refused, "a cluster with a custom state machine cannot have shards")
	case open.engine.Level() < wire.Level2:
		return none, control.Errorf(control.Refused, "shards and hosts need level 2: run `eyewall upgrade` first")
	}
	return r.host.office.Submit(c)
}

func (h *Host) serveVisit(ctx context.Context, v ring.Visit) (*shardmap.Report, error) {
	select {
	case <-h.ready:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	p := &h.placements
	p.visited.Store(true)
	if v.Map != nil {
		if err := h.takeMap(v.Map); err != nil {
			return nil, err
		}
	}
	report := &shardmap.Report{Host: h.file.ID, Incarnation: p.ledger.Contents().Incarnation}
	report.Preparing, report.Cloning = h.clones()
	if m := p.current.Load(); m != nil {
		report.MapVersion = m.Version
	}
	for _, r := range h.Replicas() {
		report.Replicas = append(report.Replicas, r.report())
	}
	return report, nil
}

func (r *Replica) report() shardmap.Replica {
	report := shardmap.Replica{Shard: r.shard, Member: r.id, Copied: r.copying.copied.Load(), ToCopy: r.copying.total.Load()}
	open, err := r.acquire()
	if err != nil {
		return report
	}
	defer open.users.Done()
	if report.Leading = open.engine.Leading(); report.Leading != nil {
		report.Leading.Bytes = open.size()
	}
	return report
}

// changeForSteward returns once a change is proposed. The steward's next visit shows whether it commits.
func (r *Replica) changeForSteward(ctx context.Context, open *run, c steward.Change) (none control.None, _ error) {
	if !(MembersRequest{c.Add, c.Remove, c.Recast}).single() || c.From == 0 {
		return none, control.Errorf(control.Invalid, "give one of add, remove and recast, and the version to change")
	}
	if c.Add != nil {
		c.Add = new(address.Logged(*c.Add))
	}
	_, err := proposeChange(ctx, open, engine.Change{Add: c.Add, Remove: c.Remove, Recast: c.Recast, From: c.From})
	return none, err
}

// proposeChange returns the version that a change will have if it commits.
func proposeChange(ctx context.Context, open *run, c engine.Change) (version uint32, err error) {
	type outcome struct {
		version uint32
		err     error
	}
	done := make(chan outcome, 1)
	c.Done = func(version uint32, err error) { done <- outcome{version, err} }
	if err = open.engine.ChangeMembers(c); err == nil {
		select {
		case result := <-done:
			version, err = result.version, result.err
		case <-ctx.Done():
			err = engine.ErrNotNow
		}
	}
	switch {
	case errors.Is(err, engine.ErrRefused):
		return 0, control.Errorf(control.Refused, "%v", err)
	case err != nil:
		return 0, control.Errorf(control.Unavailable, "%v", err)
	}
	return version, nil
}

func (r *Replica) transferForSteward(_ context.Context, open *run, to uint16) (none control.None, _ error) {
	if e := open.engine; !e.Serving() || !e.Members().Eligible(to) {
		return none, control.Errorf(control.Unavailable, "host %d cannot hand shard %d to member %d", r.host.file.ID, r.shard, to)
	}
	open.engine.Handover(to)
	return none, nil
}
