package wire

import (
	"errors"
	"fmt"
	"slices"
)

// MemberRole is what a member is for. Any but Voter belongs to Level2.
type MemberRole uint8

// The roles.
const (
	// Voter votes and keeps a store.
	Voter MemberRole = iota
	// Witness votes and logs, but keeps no store.
	Witness
	// Reader keeps a store, and stays a learner for good.
	Reader
)

// MaxReaders leaves five voters room for a replacement.
const MaxReaders = MaxMembers - 6

var roleNames = [...]string{Voter: "voter", Witness: "witness", Reader: "reader"}

func (r MemberRole) String() string { return roleNames[r] }

// MarshalText implements encoding.TextMarshaler.
func (r MemberRole) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *MemberRole) UnmarshalText(text []byte) error {
	i := slices.Index(roleNames[:], string(text))
	if i < 0 {
		return fmt.Errorf("%.32q is not a role: give voter, witness or reader", text)
	}
	*r = MemberRole(i)
	return nil
}

// Recast asks for a member to take another role.
type Recast struct {
	ID   uint16     `json:"id"`
	Role MemberRole `json:"role"`
}

// Joining reports whether the member is a learner that is to vote.
func (m Member) Joining() bool { return m.Learner && m.Role != Reader }

// Stores reports whether the member is meant to keep a store.
func (m Member) Stores() bool { return m.Role != Witness }

// Eligible reports whether the member may serve as the leader, which takes a vote and a store.
func (m Member) Eligible() bool { return !m.Learner && m.Stores() }

// In returns a member that has joined, in another role.
func (m Member) In(role MemberRole) Member {
	m.Role, m.Learner = role, role == Reader
	return m
}

// Eligible reports whether id is a member that may serve as the leader.
func (ms Members) Eligible(id uint16) bool {
	m, ok := ms.Find(id)
	return ok && m.Eligible()
}

// Count returns how many members have a role.
func (ms Members) Count(role MemberRole) (n int) {
	for _, m := range ms.List {
		if m.Role == role {
			n++
		}
	}
	return n
}

// WithStores returns the members that are meant to keep a store.
func (ms Members) WithStores() []Member {
	return slices.DeleteFunc(slices.Clone(ms.List), func(m Member) bool { return !m.Stores() })
}

// Changing reports whether a member is joining, or is being replaced.
func (ms Members) Changing() bool {
	return slices.ContainsFunc(ms.List, func(m Member) bool { return m.Joining() || ms.Votes(m.Replaces) })
}

// Final returns the members that are left once every newcomer has replaced the one that it is to.
func (ms Members) Final() Members {
	final := ms
	final.List = slices.DeleteFunc(slices.Clone(ms.List), func(m Member) bool {
		return slices.ContainsFunc(ms.List, func(other Member) bool { return other.Replaces == m.ID })
	})
	return final
}

// CheckRoles refuses a membership that would come to promise more than it can keep. With the stores in
// a minority, losing fewer than half of the voters could lose all the data.
func (ms Members) CheckRoles() error {
	final := ms.Final()
	stores, witnesses := final.Count(Voter), final.Count(Witness)
	switch {
	case stores == 0:
		return errors.New("no voter with a store would be left")
	case stores <= witnesses:
		return fmt.Errorf("most voters must keep a store, and only %d of %d would", stores, stores+witnesses)
	case final.Count(Reader) > MaxReaders:
		return fmt.Errorf("a cluster has at most %d readers", MaxReaders)
	}
	return nil
}

// roleByte is 0 only for a voter with a store. A client of the first release takes any other for a
// learner, and so reads from no witness.
func (m Member) roleByte() uint8 { return flag(m.Learner, 1) | uint8(m.Role)<<1 }

func (d *Decoder) role(m *Member) {
	b := d.U8()
	if m.Learner, m.Role = b&1 != 0, MemberRole(b>>1); m.Role > Reader || m.Role == Reader && !m.Learner {
		m.Role = Voter
		d.Fail()
	}
}
