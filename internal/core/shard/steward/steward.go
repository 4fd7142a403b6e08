package steward

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
)

// Steward serves for one spell of leadership. One thread calls Round, and any may call Submit and View.
type Steward struct {
	cfg    Config
	keeper keeper
	view   atomic.Pointer[View]

	// The rest belongs to Round.
	latest   stored
	contacts contacts
	sizes    sizes
	cursors  map[uint16]cursor
	copies   map[uint16]copying
	// waiting has when each shard's job began its present wait, and handedOver when its leader last moved.
	waiting, handedOver map[uint16]time.Time
	// complaint is the last failure that was logged, so that one which lasts is logged once.
	complaint string
}

// New returns a Steward that knows nothing yet.
func New(cfg Config) *Steward {
	cfg.Timing.Rest = cmp.Or(cfg.Timing.Rest, defaultRest)
	cfg.Timing.SliceBytes = cmp.Or(cfg.Timing.SliceBytes, defaultSliceBytes)
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	return &Steward{
		cfg: cfg, keeper: keeper{cfg.Calls}, contacts: contacts{}, sizes: sizes{known: map[uint16]size{}},
		waiting: map[uint16]time.Time{}, handedOver: map[uint16]time.Time{}, cursors: map[uint16]cursor{}, copies: map[uint16]copying{},
	}
}

// round is what one round knows.
type round struct {
	*Steward
	settings settings.Values
	survey
	// problems has why a shard's job or move is held up.
	problems map[uint16]string
	// planned has the shards that are to move, and were not moving when the round began.
	planned map[uint16]bool
	// departing has, by shard, the host that a move begun in this round will remove.
	departing map[uint16]uint16
	pause     time.Duration
}

// Round does what is due, and returns how long to pause before the next.
func (s *Steward) Round() time.Duration {
	r := &round{Steward: s, problems: map[uint16]string{}, planned: map[uint16]bool{}, departing: map[uint16]uint16{}, pause: s.cfg.Timing.Rest}
	switch err := r.run(); {
	case errors.Is(err, errOvertaken):
		r.hurry()
	case errors.Is(err, context.Canceled): // its spell has ended
	case err != nil:
		if err.Error() != s.complaint {
			s.complaint = err.Error()
			s.cfg.Logger.Warn("the steward cannot tend the shards", "cause", err)
		}
	default:
		s.complaint = ""
	}
	return r.pause
}

func (r *round) run() error {
	if err := r.read(); err != nil {
		return err
	}
	if r.latest.Map == nil {
		return r.wake()
	}
	r.survey = r.contacts.visit(r.cfg, r.latest)
	for _, step := range []func() error{r.record, r.advanceJobs, r.splitInherited, r.weigh} {
		if err := step(); err != nil {
			return err
		}
	}
	r.move()
	r.spreadLeaders()
	r.view.Store(r.describe())
	return nil
}

// read reads the settings after the map. Those that are copied into it are thus never older than the
// ones that they replace.
func (r *round) read() error {
	latest, err := r.keeper.read(r.latest)
	if err == nil {
		r.latest = latest
		r.settings, err = r.keeper.settings()
	}
	return err
}

// wake makes the first map if the settings need one.
func (r *round) wake() error {
	r.view.Store(&View{Resting: true})
	members := r.cfg.Members()
	switch {
	case !r.settings.NeedMap():
		r.pause = Dormant
	case !members.Changing():
		return r.store(shardmap.First(members))
	}
	return nil
}

// store replaces the map that the round has worked from. The hosts should hear of that at once.
func (r *round) store(next *shardmap.Map) error {
	latest, err := r.keeper.write(next)
	if err == nil {
		r.latest, r.pause = latest, 0
	}
	return err
}

// edit stores a changed copy of the map.
func (r *round) edit(change func(m *shardmap.Map)) error {
	next := r.latest.Clone()
	change(next)
	return r.store(next)
}

// hurry asks for the next round soon, and watch for it in a while.
func (r *round) hurry() { r.pause = min(r.pause, r.cfg.Timing.Rest/50) }
func (r *round) watch() { r.pause = min(r.pause, r.cfg.Timing.Rest/8) }

// waited reports whether a shard's job has been at its present wait for so many Rests.
func (r *round) waited(shard uint16, rests int) bool {
	since, ok := r.waiting[shard]
	if !ok {
		r.waiting[shard] = r.cfg.Now()
	}
	return ok && r.cfg.Now().Sub(since) >= time.Duration(rests)*r.cfg.Timing.Rest
}

// record brings the map up to date with the settings and the hosts' reports.
func (r *round) record() error {
	m, changed := r.latest.Clone(), false
	if list := r.settings.Shared(); !slices.Equal(m.Settings, list) {
		m.Settings, changed = list, true
	}
	for i := range m.Hosts {
		h := &m.Hosts[i]
		if report := r.reports[h.ID]; report != nil && report.Incarnation != h.Incarnation {
			h.Incarnation, changed = report.Incarnation, true
		}
	}
	for i := range m.Shards {
		changed = r.recordMembers(m, &m.Shards[i]) || changed
	}
	if changed = r.forgetLeavers(m) || changed; !changed {
		return nil
	}
	return r.store(m)
}

// recordMembers waits until every log has a membership, since a host drops a replica that is not in it.
func (r *round) recordMembers(m *shardmap.Map, s *shardmap.Shard) (changed bool) {
	l, led := r.leaders[s.ID]
	if !led || !l.Settled || l.Members.Version <= s.Members.Version {
		return false
	}
	for _, member := range l.Members.List {
		// A change that was planned before the first map, or before its host left, can still commit.
		if h := shardmap.HostOf(member); m.Host(h.ID) == nil {
			h.Leaving = h.ID <= m.HighestHost
			m.PutHost(h)
		}
	}
	m.Place(s, l.Members)
	return true
}

// forgetLeavers removes the hosts that are leaving and hold nothing. One that answers is kept until it
// has dropped its replicas, for no map will reach it afterwards.
func (r *round) forgetLeavers(m *shardmap.Map) (changed bool) {
	held, before := holdings(m), len(m.Hosts)
	m.Hosts = slices.DeleteFunc(m.Hosts, func(h shardmap.Host) bool {
		if !h.Leaving || held[h.ID] > 0 {
			return false
		}
		if report := r.reports[h.ID]; report != nil && len(report.Replicas) > 0 {
			r.watch()
			return false
		}
		r.cfg.Logger.Info("a host has left", "host", h.ID)
		return true
	})
	return len(m.Hosts) < before
}

// holdings counts each host's replicas.
func holdings(m *shardmap.Map) map[uint16]int {
	held := make(map[uint16]int, len(m.Hosts))
	for i := range m.Shards {
		for _, member := range m.Shards[i].Members.List {
			held[member.HostID()]++
		}
	}
	return held
}
