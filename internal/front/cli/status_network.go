package cli

import (
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/server/margin"
)

// cluster returns the survey in the form that package margin judges.
func (s survey) cluster() *margin.Cluster {
	c := &margin.Cluster{Leader: s.serving().ID, Reports: map[uint16]*status.Replica{}}
	for i := range s {
		r := &s[i]
		if c.Members.List = append(c.Members.List, r.member); r.err == nil {
			c.Reports[r.ID] = &r.Replica
		}
	}
	return c
}

// silences returns an error that names each replica that cannot hear another, or nil.
func (s survey) silences() error {
	var errs []error
	for _, f := range s.cluster().Faults() {
		if f.Kind == status.Silent {
			errs = append(errs, errors.New(f.Text))
		}
	}
	return errors.Join(errs...)
}

// warnings says what is wrong between the replicas, and what that leaves.
func (s survey) warnings() []string {
	c, warnings := s.cluster(), []string{}
	for _, f := range c.Faults() {
		warnings = append(warnings, f.Text)
	}
	for _, r := range s {
		if r.Network != nil && r.Network.NarrowClients > 0 {
			warnings = append(warnings, fmt.Sprintf("replica %d sends large replies in pieces on %s to clients", r.ID, counted(r.Network.NarrowClients, "narrow path")))
		}
	}
	switch left := c.Margin(); {
	case c.Leader == 0 || left == c.Full():
	case left == 0:
		warnings = append(warnings, "The cluster has no margin: the loss of one more voter can stop it.")
	default:
		warnings = append(warnings, fmt.Sprintf("The cluster can lose only %s more, not %d.", counted(left, "voter"), c.Full()))
	}
	return warnings
}
