package engine

import (
	"github.com/eyewall-io/eyewall/internal/core/link"
	"github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Links returns the host's link layer, or nil before its ports are open. Any thread may call it.
func (hw *Hardware) Links() *link.Host {
	if !hw.opened.Load() {
		return nil
	}
	return hw.links
}

// laneKeys lends a lane's keys to its port.
type laneKeys struct{ *seal.Endpoint }

func (k laneKeys) Seal(h wire.Header, datagram []byte) { k.InPlace(h, datagram) }

// watchPeers keeps the paths to all members' hosts under watch.
func (l *seat) watchPeers() {
	cfg := &l.engine.cfg
	for _, m := range l.engine.Members().List {
		if m.ID != cfg.Self {
			l.port.Watch(m.HostID(), m.Addr, l.now, l.now.Add(cfg.ElectionTimeout))
		}
	}
}
