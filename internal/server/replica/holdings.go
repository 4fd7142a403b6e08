package replica

import (
	"context"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

// The routes by which an operator's commands cover all shards.
const (
	// HoldingsRoute returns a status.Host, and KeptMapRoute the host's newest shardmap.Map or null.
	HoldingsRoute = "/v1/holdings"
	KeptMapRoute  = "/v1/map"
	// RowsRoute names a shard, takes a RowsRequest, and returns state.Rows.
	RowsRoute = "/v1/rows"
)

// rowsBytes keeps a reply, with one value of the largest size on top, well within the control port's limit.
const rowsBytes = 4 << 20

// RowsRequest asks for a part of a range as it was at a cut. Every replica gives the same parts.
type RowsRequest struct {
	Snapshot uint64 `json:"snapshot"`
	From     []byte `json:"from"`
	To       []byte `json:"to"`
	Cursor   []byte `json:"cursor"`
}

func (h *Host) routeHoldings() {
	control.Handle(h.server, "GET "+HoldingsRoute, control.Watchers, func(context.Context, control.None) (*status.Host, error) { return h.holdings(), nil })
	control.Handle(h.server, "GET "+KeptMapRoute, control.Watchers, h.serveMap)
	control.Handle(h.server, "POST "+RowsRoute, control.AdminOnly, withRun(h, (*Replica).rows))
}

func (h *Host) mapVersion() uint64 {
	if m := h.Map(); m != nil {
		return m.Version
	}
	return 0
}

// Self returns the host's id, and where it is now.
func (h *Host) Self() wire.Member {
	return h.locator.Book().Place(wire.Members{List: []wire.Member{h.file.Self()}}).List[0]
}

// Ring returns the steward's view, or nil unless it runs here.
func (h *Host) Ring() *steward.View { return h.office.View() }

// Holdings describes all the host's replicas. It returns nil in a cluster that has no map.
func (h *Host) Holdings() *status.Host {
	if !h.sharded() {
		return nil
	}
	return h.holdings()
}

func (h *Host) holdings() *status.Host {
	own := h.Status()
	report := &status.Host{
		ID: own.Host, MapVersion: own.MapVersion, Durability: own.Durability, Dataplane: own.Dataplane, UptimeSeconds: own.UptimeSeconds,
		MaxLevel: own.MaxLevel, Problem: h.locator.Problem(), Network: h.network(), Replicas: []status.Held{},
	}
	votes := map[uint16]uint16{} // by shard, the member that votes here
	m := h.Map()
	for i := 0; m != nil && i < len(m.Shards); i++ {
		s := &m.Shards[i]
		if member, placed := s.Members.OnHost(h.file.ID); placed && !member.Learner && !s.Empty {
			votes[s.ID] = member.ID
			if _, err := h.replica(s.ID); err != nil {
				report.Absent = append(report.Absent, s.ID)
			}
		}
	}
	for _, r := range h.Replicas() {
		held := status.Held{Replica: r.Status()}
		// A replica may know that it has been removed before the map does.
		_, listed := held.Members.Find(r.id)
		held.Voter, held.Network = votes[r.shard] == r.id && (listed || held.Members.Highest < r.id), nil
		report.Replicas = append(report.Replicas, held)
	}
	return report
}

func (h *Host) serveMap(context.Context, control.None) (*shardmap.Map, error) {
	m := h.Map()
	if m == nil {
		return nil, nil
	}
	return placeHosts(m, h.locator.Book()), nil
}

// placeHosts returns a map with its hosts where a book has them.
func placeHosts(m *shardmap.Map, book *address.Book) *shardmap.Map {
	m = m.Clone()
	for i := range m.Hosts {
		h := &m.Hosts[i]
		h.Member = book.Place(wire.Members{List: []wire.Member{h.Member}}).List[0]
	}
	return m
}

func (r *Replica) rows(_ context.Context, open *run, req RowsRequest) (state.Rows, error) {
	if r.host.cfg.Machine != nil {
		return state.Rows{}, control.Errorf(control.Refused, "a custom state machine's state is not in the feed, so it can only be backed up without --follow")
	}
	snapshot, err := pinCut(open, req.Snapshot)
	if err != nil {
		return state.Rows{}, err
	}
	defer snapshot.Release()
	rows, err := state.ReadRows(snapshot, wire.Range{From: req.From, To: req.To}, req.Cursor, rowsBytes)
	if err != nil {
		return state.Rows{}, control.Errorf(control.Unavailable, "reading its store: %v", err)
	}
	return rows, nil
}
