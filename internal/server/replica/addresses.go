package replica

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/server/locator"
)

// locate opens the address book, by which the host and its own clients then go.
func (h *Host) locate() (err error) {
	h.locator, err = locator.Open(h.ctx, locator.Config{
		Dir: h.cfg.Dir, File: &h.file, Listen: h.cfg.Listen, DPDK: h.dataplane == "dpdk",
		ElectionTimeout: h.cfg.ElectionTimeout, Led: h.led, Peers: h.peers, Logger: h.log,
	})
	if err != nil {
		return err
	}
	h.closers = append(h.closers, h.locator)
	h.file.Cluster.Members, h.file.Cluster.Book = h.locator.Current().Cluster.Members, h.locator.Book()
	return nil
}

// hostIDs returns the hosts that this one must be able to reach.
func (h *Host) hostIDs() (hosts []uint16) {
	for _, r := range h.Replicas() {
		members, _ := r.membership()
		hosts = append(hosts, locator.HostsOf(members)...)
	}
	if m := h.Map(); m != nil {
		for _, listed := range m.Hosts {
			hosts = append(hosts, listed.ID)
		}
	}
	slices.Sort(hosts)
	return slices.Compact(hosts)
}

func (h *Host) led() bool {
	return !slices.ContainsFunc(h.Replicas(), func(r *Replica) bool { _, leader := r.membership(); return leader == 0 })
}

// learnMap takes the hosts' addresses from a map, and what to tell clients that look for a shard.
func (h *Host) learnMap(m *shardmap.Map) {
	book := h.locator.Book()
	for _, listed := range m.Hosts {
		book.Merge(address.Of(listed.Member))
	}
	h.hardware.Follow(m)
}

// Moved is closed once the host must be closed and opened again, to listen at a new address.
func (h *Host) Moved() <-chan struct{} { return h.locator.Moved() }
