// Package ring runs the steward and the settler on a real host. Those have no clock, thread or socket
// of their own, so this package gives them a goroutine each, the control port and a client.
//
// A call that fails is never repeated here. Both read their next step from replicated state, and
// simply come back to it.
package ring

import (
	"context"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

// The routes that the steward calls on every host.
const (
	// VisitRoute takes a Visit, and returns a shardmap.Report.
	VisitRoute = "/v1/visit"
	// ChangeRoute takes a steward.Change, and TransferRoute a member's id. Both name a shard.
	ChangeRoute   = "/v1/ring/members"
	TransferRoute = "/v1/ring/transfer"
)

// callTimeout bounds each call, so that a silent host or shard holds a round up only briefly.
const callTimeout = 2 * time.Second

// Visit carries the encoded map, unless the host has it.
type Visit struct {
	Map []byte `json:"map,omitempty"`
}

// hosts implements steward.Hosts.
type hosts struct {
	ctx context.Context
	Config
}

func (h hosts) Visit(visits []steward.Visit) []*shardmap.Report {
	reports := make([]*shardmap.Report, len(visits))
	var calls sync.WaitGroup
	for i, v := range visits {
		calls.Go(func() { reports[i], _ = post[*shardmap.Report](h, v.Host, VisitRoute, Visit{v.Map}) })
	}
	calls.Wait()
	return reports
}

func (h hosts) ChangeMembers(at shardmap.Host, shard uint16, c steward.Change) error {
	_, err := post[control.None](h, at, control.InShard(ChangeRoute, shard), c)
	return err
}

func (h hosts) Transfer(at shardmap.Host, shard, to uint16) error {
	_, err := post[control.None](h, at, control.InShard(TransferRoute, shard), to)
	return err
}

// place returns a host at its present address. The map has the one that it was added with.
func (c Config) place(h shardmap.Host) shardmap.Host {
	h.Member = c.Book.Place(wire.Members{List: []wire.Member{h.Member}}).List[0]
	return h
}

func post[Out, In any](h hosts, to shardmap.Host, path string, in In) (Out, error) {
	ctx, cancel := context.WithTimeout(h.ctx, callTimeout)
	defer cancel()
	return control.Post[Out](ctx, h.Peers, h.place(to).Member, path, in)
}
