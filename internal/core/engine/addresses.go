package engine

import (
	"net/netip"
	"path"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/meta"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Members returns the newest membership known, with the book's addresses.
func (e *Engine) Members() wire.Members {
	if e.cfg.Book == nil {
		return *e.members.Load()
	}
	return *e.placed.Of(e.cfg.Book, e.members.Load())
}

// route returns where a log of another replica is. The log's own belief counts only if the book
// has nothing to say, as of a member that joined while this replica was down.
func (g *group) route(id uint16, believed netip.AddrPort) netip.AddrPort {
	e := g.engine
	if e.cfg.Book == nil {
		return believed
	}
	m, ok := e.Members().Find(id)
	if !ok && e.cfg.Shard == 0 {
		m.Addr = e.cfg.Book.Route(id) // one that was removed must hear of it
	}
	if address.Usable(m.Addr) {
		return m.LogAddr(e.cfg.queueOf(g.index))
	}
	if address.Usable(believed) {
		return believed
	}
	return netip.AddrPort{} // which is dropped; the kernel would take 0.0.0.0 for this host
}

// heard tells the book that a replica's pulse has come.
func (e *Engine) heard(id uint16) {
	if m, ok := e.members.Load().Find(id); ok && e.cfg.Book != nil {
		e.cfg.Book.Heard(m.HostID())
	}
}

// StoredMembers returns the membership that a folder's meta/ holds, if it holds one. It changes nothing.
func StoredMembers(fsys host.FS, dir string, cluster uint64) wire.Members {
	state, err := meta.Peek(fsys, path.Join(dir, metaDir))
	if err != nil || state.Cluster != cluster {
		return wire.Members{} // Open says what is wrong
	}
	members, err := wire.ParseMembers(state.Members)
	if err != nil {
		return wire.Members{}
	}
	return members
}
