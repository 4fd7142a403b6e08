package reads

import (
	"errors"
	"log/slog"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/leases"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Server runs reads against the store. It blocks, and several jobs may use it at once.
type Server struct {
	Store     store.Store
	Logs      int
	Snapshots *leases.Snapshots
	Logger    *slog.Logger
	Locks     Locks
	// Ask is nil unless there is a custom state machine. That is ahead of the store,
	// so Ask must raise the token to cover what its answer has seen.
	Ask func(query []byte, token *wire.Vector) []byte
	// CacheLife, unless nil, gives state.View's.
	CacheLife func() time.Duration
}

// Result is what a read found.
type Result struct {
	Status wire.Status
	Data   []byte
	// Token covers the state that was read. It is nil if none was.
	Token *wire.Vector
	// Time is a hybrid time that covers it.
	Time uint64
	// MayPark says that there is no record yet, and that the client is willing to wait for one.
	MayPark bool
}

// Serve runs reads against one snapshot of the store, and hands on each result as it
// comes. It returns the reads for which that snapshot is too early.
func (s *Server) Serve(reads []*Read, deliver func(*Read, Result)) (early []*Read) {
	latest := s.Store.Snapshot()
	defer latest.Release()
	// A batch may have landed since the reads were found ready, so ask the snapshot itself.
	progress, err := state.ReadProgress(latest, s.Logs)
	table, paired := s.Locks.at(progress.LocksVersion())
	for _, r := range reads {
		switch {
		case r.Valid != nil && !r.Valid():
			deliver(r, Result{Status: wire.StatusRetry})
		case r.consistency == wire.AtSnapshot:
			deliver(r, s.atSnapshot(r))
		case err != nil:
			deliver(r, s.failure(err))
		case !paired || !r.servedBy(&progress.Applied, &progress.CausalPast):
			early = append(early, r)
		default:
			if result, ok := s.atLatest(r, state.View{Store: latest, Progress: &progress, Locks: table, Now: r.cameAt}); ok {
				deliver(r, result)
			} else { // what it waits for is a cut, so any of its logs will do
				r.After[r.mask.Home()], early = progress.Applied[r.mask.Home()]+1, append(early, r)
			}
		}
	}
	return early
}

// atLatest reports false if the read must wait for a key to expire.
func (s *Server) atLatest(r *Read, view state.View) (Result, bool) {
	if status, data := view.Admit(r.ops, r.routed); status != wire.StatusDone {
		return Result{Status: status, Data: data}, true
	}
	if !view.Progress.Reached(r.time, r.mask) {
		return Result{Status: wire.StatusBehind}, true
	}
	token := &view.Progress.CausalPast
	if s.Ask != nil {
		token = new(view.Progress.CausalPast)
		view.Ask = func(query []byte) []byte { return s.Ask(query, token) }
	}
	if s.CacheLife != nil {
		view.CacheLife = s.CacheLife()
	}
	data, atEnd, err := view.Query(r.ops)
	if errors.Is(err, state.ErrDue) {
		return Result{}, false
	} else if err != nil {
		return s.failure(err), true
	}
	return Result{Status: wire.StatusDone, Data: data, Token: token, Time: view.Progress.Time(), MayPark: atEnd && r.wait > 0}, true
}

func (s *Server) atSnapshot(r *Read) Result {
	snapshot, err := s.Snapshots.Pin(r.snapshot)
	if err != nil {
		return s.failure(err)
	}
	defer leases.Unpin(snapshot)
	view := snapshot.View()
	if status, data := view.Admit(r.ops, r.routed); status != wire.StatusDone {
		return Result{Status: status, Data: data}
	}
	data, _, err := view.Query(r.ops)
	if err != nil {
		return s.failure(err)
	}
	return Result{Status: wire.StatusDone, Data: data, Token: &view.Progress.CausalPast, Time: view.Progress.Time()}
}

func (s *Server) failure(err error) Result {
	switch {
	case errors.Is(err, leases.ErrNoSnapshot):
		return Result{Status: wire.StatusNoSnapshot}
	case errors.Is(err, host.ErrDamaged):
		return Result{Status: wire.StatusDamaged, Data: []byte(err.Error())}
	}
	s.Logger.Warn("a read of the store failed", "error", err)
	return Result{Status: wire.StatusElsewhere}
}
