package sim

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// fleet is the operator of a sharded world, and its judge. There each machine is a host (host.go) with
// a tenant for each of its shards (tenant.go), and runs the real control plane (control.go).
type fleet struct {
	*world
	// voters is the fewest replicas that a shard has been told to have.
	voters int
	// onStep, if set, is called before each step of a split, a merge, a move or a settlement.
	onStep func()
	// ended is the coroutines of processes that have just ended.
	ended []*coroutine
}

func (f *fleet) step() {
	if f.onStep != nil {
		f.onStep()
	}
}

func (f *fleet) stopEnded() {
	for _, c := range f.ended {
		c.stop()
	}
	f.ended = nil
}

func (f *fleet) endCoroutines() {
	for _, r := range f.runs() {
		f.ended = append(f.ended, r.coroutines...)
	}
	f.stopEnded()
}

// machines returns the hosts that are not gone.
func (f *fleet) machines() []*replica {
	return slices.DeleteFunc(slices.Clone(f.replicas), func(r *replica) bool { return r.host.gone })
}

func (f *fleet) runs() (up []*hostRun) {
	for _, r := range f.replicas {
		if r.host.run != nil {
			up = append(up, r.host.run)
		}
	}
	return up
}

// newest returns the newest map that a host has, or else what the first will be.
func (f *fleet) newest() *shardmap.Map {
	var newest *shardmap.Map
	for _, r := range f.replicas {
		if m := r.host.shardMap; m != nil && (newest == nil || m.Version > newest.Version) {
			newest = m
		}
	}
	if newest == nil {
		return shardmap.First(f.members)
	}
	return newest
}

// leaderOf returns a host that believes that it serves a shard, or nil.
func (f *fleet) leaderOf(shard uint16, but ...*hostRun) *hostRun {
	for _, r := range f.runs() {
		if e := r.engineOf(shard); e != nil && e.Serving() && !slices.Contains(but, r) {
			return r
		}
	}
	return nil
}

// submit gives a command to the steward, once. done is not called if there is none, or if it dies.
func (f *fleet) submit(c steward.Command, done func(error)) {
	r := f.leaderOf(0)
	if r == nil || r.steward == nil {
		return
	}
	s := r.steward
	r.goControl(func() {
		_, err := s.Submit(c)
		r.note("%s %d %q: %v", c.Verb, c.Host.ID, c.Key, err)
		done(err)
	})
}

// command repeats a command until it is in the map.
func (f *fleet) command(c steward.Command) {
	f.t.Helper()
	recorded := false
	f.eventually("the steward to take a command", func() bool {
		f.submit(c, func(err error) {
			if recorded = recorded || err == nil; errors.Is(err, steward.ErrRefused) && !recorded {
				f.failf("%v", err)
			}
		})
		return f.within(f.timeout, func() bool { return recorded })
	})
}

func splitAt(key string) steward.Command {
	return steward.Command{Verb: steward.Split, Key: []byte(key)}
}
func mergeAt(key string) steward.Command {
	return steward.Command{Verb: steward.Merge, Key: []byte(key)}
}

func removeHost(r *replica) steward.Command {
	return steward.Command{Verb: steward.RemoveHost, Host: shardmap.HostOf(memberAt(r.id))}
}

// newHost starts a host, and returns the command that adds it.
func (f *fleet) newHost() steward.Command {
	r := f.newReplica(wire.Members{})
	r.start()
	return steward.Command{Verb: steward.AddHost, Host: shardmap.HostOf(memberAt(r.id))}
}

// trySet asks shard 0's leader, once, to change a setting.
func (f *fleet) trySet(name, value string, done func()) {
	r := f.leaderOf(0)
	if r == nil {
		return
	}
	r.note("sets %s to %s", name, value)
	err := r.engineOf(0).Set(wire.Setting{Name: name, Value: value}, func(err error) {
		if err == nil {
			done()
		}
	})
	if !errors.Is(err, engine.ErrNotNow) {
		f.must(err)
	}
}

func (f *fleet) set(name, value string) {
	f.t.Helper()
	done := false
	f.eventually("a setting to change", func() bool {
		f.trySet(name, value, func() { done = true })
		return f.within(f.timeout, func() bool { return done })
	})
}

// lose ends a host for good.
func (f *fleet) lose(r *replica) {
	r.note("is lost for good")
	r.kill()
	r.host.gone = true
}

// lacksHost reports whether a host has been lost, and too few others are left to take its replicas.
func (f *fleet) lacksHost() bool {
	r := f.leaderOf(0)
	if len(f.machines()) == len(f.replicas) || r == nil || r.steward == nil || r.steward.View() == nil {
		return false
	}
	m, left := f.newest(), 0
	for _, h := range m.Hosts {
		if !h.Leaving && !f.replica(h.ID).host.gone && h.Role == wire.Voter {
			left++
		}
	}
	return left < max(r.steward.View().Replicas, f.voters)-r.steward.View().Witnesses
}

// unhealthy says why not every shard has one leader, and members that all follow it and vote; or "".
func (f *fleet) unhealthy() string {
	m := f.newest()
	for i := range m.Shards {
		if why := f.unhealthyShard(&m.Shards[i]); why != "" {
			return fmt.Sprintf("shard %d %s", m.Shards[i].ID, why)
		}
	}
	return ""
}

func (f *fleet) unhealthyShard(s *shardmap.Shard) string {
	leader := f.leaderOf(s.ID)
	if leader == nil || f.leaderOf(s.ID, leader) != nil || s.Job.Kind == shardmap.Forming {
		return "has no one leader"
	}
	leading, theirs := leader.engineOf(s.ID).Leading(), leader.engineOf(s.ID).Status().Logs
	if leading.Members.Changing() || leading.Members.Version != s.Members.Version || len(leading.InStep) != len(s.Members.List) {
		return "is moving, or has a member out of step"
	}
	for _, member := range s.Members.List {
		r := f.replica(member.HostID()).host.run
		e := r.engineOf(s.ID)
		if e == nil || r.stopping || !e.Settled() || e.Members().Version != s.Members.Version || !inRole(e, member.ID) {
			return fmt.Sprintf("is not up to date on host %d", member.HostID())
		}
		for i, log := range e.Status().Logs {
			if log.Leader != theirs[i].Leader || log.Term != theirs[i].Term || log.Rejoining || log.Wants != 0 || log.Damaged > 0 {
				return fmt.Sprintf("does not follow on host %d", member.HostID())
			}
		}
	}
	return ""
}

// unrested says why the steward has work left, or "".
func (f *fleet) unrested() string {
	if why := f.unhealthy(); why != "" {
		return why
	}
	s := f.leaderOf(0).steward
	if s == nil || s.View() == nil || !s.View().Resting {
		return "the steward is at work"
	}
	if m := s.View().Map; m != nil && m.Version != f.newest().Version {
		return "the steward's view is old"
	}
	return ""
}

// rest waits for the splits, merges and moves to end. It must not follow a command at once.
func (f *fleet) rest() {
	f.t.Helper()
	f.run(f.timeout)
	f.eventually("the shards to come to rest", func() bool { return f.unrested() == "" })
}

// unquiet says what a rested fleet has yet to apply, settle or drop, or "".
func (f *fleet) unquiet() string {
	if why := f.unrested(); why != "" {
		return why
	}
	m := f.newest()
	for _, r := range f.runs() {
		for _, t := range r.all() {
			id := t.folder.shard
			if m.Host(r.id) == nil {
				break // it was forgotten while it was down, and no map will reach it
			}
			if s := m.Shard(id); s == nil || !slices.ContainsFunc(s.Members.List, func(m wire.Member) bool { return m.ID == t.folder.member }) {
				return fmt.Sprintf("host %d has not dropped shard %d", r.id, id)
			}
			if n := t.engine.Applier().Stats().Unsettled; n > 0 {
				return fmt.Sprintf("%d transactions stay prepared or decided in shard %d", n, id)
			}
			theirs := f.leaderOf(id).engineOf(id).Status().Logs
			for i, log := range t.engine.Status().Logs {
				if log.Last != theirs[i].Last || log.Executed != log.Last || log.Undrained > 0 {
					return fmt.Sprintf("host %d is behind in shard %d", r.id, id)
				}
			}
		}
	}
	return ""
}

// finish requires shards that agree with the map, equal replicas, and a shutdown that returns every buffer.
func (f *fleet) finish() {
	f.t.Helper()
	// A leader may add an entry by itself at any time, for retention.
	for f.settle(); !f.flushedAlike(); f.settle() {
		f.run(ms)
	}
	m := f.newest()
	for i := range m.Shards {
		f.checkShard(&m.Shards[i])
	}
	for _, r := range f.replicas {
		f.reach(hostReplaced, r.host.gone)
	}
	f.ending = true
	for _, r := range f.runs() {
		r.mayFail.revoke()
		r.stopping = true
	}
	f.await("a clean shutdown", func() bool { return len(f.runs()) == 0 })
}

// tenantsOf returns the replicas with a store of a shard in a healthy fleet.
func (f *fleet) tenantsOf(s *shardmap.Shard) (tenants []*tenant) {
	for _, member := range s.Members.WithStores() {
		tenants = append(tenants, f.replica(member.HostID()).host.run.tenants[s.ID])
	}
	return tenants
}

func (f *fleet) flushedAlike() bool {
	m := f.newest()
	for i := range m.Shards {
		var positions [][]wire.Position
		for _, t := range f.tenantsOf(&m.Shards[i]) {
			at, err := t.engine.Applier().Flush()
			f.must(err)
			positions = append(positions, at)
		}
		if len(slices.CompactFunc(positions, slices.Equal)) != 1 {
			return false
		}
	}
	return true
}

func (f *fleet) checkShard(s *shardmap.Shard) {
	tenants := f.tenantsOf(s)
	first, serves := tenants[0].folder.store, tenants[0].engine.Applier().Shard()
	agrees := serves.Retired == s.Empty && (s.Empty || bytes.Equal(serves.Range.From, s.From) && bytes.Equal(serves.Range.To, s.To))
	if !agrees || serves.ID != s.ID || serves.Generation != s.Generation || serves.Handoff != nil {
		f.failf("shard %d serves %+v, but the map has %+v", s.ID, serves, *s)
	}
	f.must(first.Scan(store.Keys, nil, nil, func(key, _ []byte) bool {
		if !serves.Owns(key) {
			f.failf("shard %d still stores %q, which it does not own", s.ID, key)
		}
		return true
	}))
	for _, t := range tenants[1:] {
		if digest(f.world, t.folder.store) != digest(f.world, first) {
			f.failf("replicas differ: hosts %d and %d have applied the same entries of shard %d", tenants[0].run.id, t.run.id, s.ID)
		}
	}
}

func (f *fleet) describe() string {
	var b strings.Builder
	m := f.newest()
	fmt.Fprintf(&b, "%s\nmap %d:\n", f.unquiet(), m.Version)
	for _, s := range m.Shards {
		fmt.Fprintf(&b, "  shard %d: %q to %q, generation %d, empty %v, job %+v, %s\n", s.ID, s.From, s.To, s.Generation, s.Empty, s.Job, describeMembers(s.Members))
	}
	for _, r := range f.runs() {
		if r.steward != nil && r.steward.View() != nil {
			fmt.Fprintf(&b, "host %d's steward sees %+v %+v\n", r.id, r.steward.View().Hosts, r.steward.View().Shards)
		}
		for _, t := range r.all() {
			fmt.Fprintf(&b, "host %d, shard %d, member %d: ", r.id, t.folder.shard, t.folder.member)
			if t.state != running {
				fmt.Fprintf(&b, "not running, removed %v\n", t.removed)
				continue
			}
			e := t.engine
			fmt.Fprintf(&b, "serving %v, generation %d, %s, %+v\n", e.Serving(), e.Applier().Shard().Generation, describeMembers(e.Members()), e.Status().Logs)
		}
	}
	return b.String()
}

func describeMembers(members wire.Members) string {
	text := fmt.Sprintf("members %d:", members.Version)
	for _, m := range members.List {
		if text += fmt.Sprintf(" %d@%d", m.ID, m.HostID()); m.Learner {
			text += " (learner)"
		}
		if m.Role != wire.Voter {
			text += " (" + m.Role.String() + ")"
		}
	}
	return text
}
