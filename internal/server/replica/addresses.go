package replica

import (
	"slices"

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
	slices.Sort(hosts)
	return slices.Compact(hosts)
}

func (h *Host) led() bool {
	return !slices.ContainsFunc(h.Replicas(), func(r *Replica) bool { _, leader := r.membership(); return leader == 0 })
}

// Moved is closed once the host must be closed and opened again, to listen at a new address.
func (h *Host) Moved() <-chan struct{} { return h.locator.Moved() }
