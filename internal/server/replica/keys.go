package replica

import (
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/keeper"
)

// keepKeys brings the keyring up to date, and keeps it so. The host's own clients follow it.
func (h *Host) keepKeys() {
	h.keys = keeper.New(h.cfg.Dir, &h.file, h.roster, h.log)
	h.closers = append(h.closers, h.keys)
	h.keys.CatchUp(h.ctx, h.file.Cluster.Members.List)
	h.file.Cluster.ClientKey, h.file.Cluster.NextKey = h.keys.Source.ClientKey(), h.keys.Source.ClientKey
}

// roster lists all hosts. Until there is a map, they are shard 0's members.
func (h *Host) roster() keeper.Roster {
	first := h.Cluster().Members
	m := h.placements.current.Load()
	if m == nil {
		return keeper.Roster{Hosts: h.locator.Book().Place(first)}
	}
	hosts := wire.Members{Version: first.Version, Highest: m.HighestHost}
	for _, listed := range m.Hosts {
		listed.Learner = listed.Incarnation == 0 || listed.Role == wire.Reader // these count toward no majority
		hosts.List = append(hosts.List, listed.Member)
	}
	return keeper.Roster{MapVersion: m.Version, Hosts: h.locator.Book().Place(hosts)}
}
