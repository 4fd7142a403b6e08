package doctor

import (
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
)

func (h *Host) addresses() (findings []Finding) {
	f := h.Folder
	if f == nil {
		return nil
	}
	if f.Damage != nil {
		findings = append(findings, found(Warn, "%v", f.Damage).advise("the replica will write it anew, and its peers will tell it of any move"))
	}
	for _, err := range []error{f.CheckEdits(), f.CheckReach()} {
		if err != nil {
			findings = append(findings, found(Fail, "%v", err).advise("`eyewall member move --help` says how to change an address"))
		}
	}
	for _, e := range f.Entries() {
		if err := f.Book.Unresolved(e.ID); err != nil {
			findings = append(findings, found(Fail, "replica %d: %v", e.ID, err).advise("add the name, or run `eyewall member move %d HOST:PORT`", e.ID))
		}
	}
	self := h.Replica.Self()
	own, text := self.Addr, self.Address()
	if h.DPDK || config.IsLocal(own.Addr()) { // the kernel does not have DPDK's address
		own, text = self.Control, self.ControlAddress()
	}
	if address.Usable(own) && !config.IsLocal(own.Addr()) {
		findings = append(findings, found(Fail, "replica %d is at %s, but this host does not have the address %v", self.ID, text, own.Addr()).
			advise("run `eyewall member move %d HOST:PORT`; or, if a translator maps that address here, serve with --listen", self.ID))
	}
	if findings == nil {
		return []Finding{found(OK, "this host has %s, and the members' addresses can work together", self.Address())}
	}
	return findings
}
