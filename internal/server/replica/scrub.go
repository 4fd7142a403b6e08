package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// ScrubRoute takes a status.ScrubRequest and returns a status.Scrub.
const ScrubRoute = "/v1/scrub"

const (
	// scrubRest comes before each background pass, so that a small store is not read in a loop.
	scrubRest = 20 * time.Second
	// mendTimeout is how long a requested scrub waits for damaged entries to be fetched.
	mendTimeout = 10 * time.Second
	maxScrubs   = 8   // requested scrubs whose reports are kept
	maxListed   = 100 // damaged ranges in a report
)

// scrubs is the scrubs that were requested of a run, oldest first.
type scrubs struct {
	mu   sync.Mutex
	list []*requestedScrub
}

type requestedScrub struct {
	id     uint64
	report status.Scrub
}

// scrubSlowly checks every stored byte again and again, at the configured rate.
func (r *Replica) scrubSlowly(open *run) {
	pace := func(bytes int64) error { return r.host.scrubs.take(open.ctx, bytes, r.host.file.ScrubRate) }
	for wait.For(open.ctx, scrubRest) {
		if _, err := scrub(open, pace); err != nil && open.ctx.Err() == nil {
			r.log.Warn("the background scrub failed", "error", err)
		}
	}
}

// scrub makes one pass, and returns how many damaged entries it found. Their
// repair, and that of data blocks, goes on in the background.
func scrub(open *run, pace func(bytes int64) error) (entries int, err error) {
	entries, _, err = open.engine.Scrub(func(bytes int) error { return pace(int64(bytes)) })
	if errors.Is(err, host.ErrDamaged) {
		// The flashlog's own structure is damaged. A flush lets those files be trimmed.
		err = open.engine.Flush()
	}
	if open.rocks != nil {
		err = errors.Join(err, open.rocks.Scrub(pace))
	}
	return entries, err
}

func (r *Replica) serveScrub(_ context.Context, open *run, req status.ScrubRequest) (status.Scrub, error) {
	repairs, s := r.Status().Repairs, &open.scrubs
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.list, func(known *requestedScrub) bool { return known.id == req.ID })
	if i < 0 {
		if len(s.list) == maxScrubs {
			if !s.list[0].report.Done {
				return status.Scrub{}, control.Errorf(control.Unavailable, "replica %d is busy with other scrubs", r.id)
			}
			s.list = slices.Delete(s.list, 0, 1)
		}
		started := &requestedScrub{id: req.ID, report: status.Scrub{Total: open.engine.Status().FlashlogBytes}}
		if open.rocks != nil {
			started.report.Total += open.rocks.Size()
		}
		i, s.list = len(s.list), append(s.list, started)
		open.users.Go(func() { r.scrubNow(open, &started.report) })
	}
	report := s.list[i].report
	if !report.Done {
		report.Repairs = repairs
	}
	return report, nil
}

// scrubNow makes a pass at full speed and waits for its repairs. If the run ends first, the report
// stays unfinished, and the next request starts the scrub again.
func (r *Replica) scrubNow(open *run, report *status.Scrub) {
	pace := func(bytes int64) error {
		open.scrubs.mu.Lock()
		defer open.scrubs.mu.Unlock()
		report.Checked += bytes
		report.Total = max(report.Total, report.Checked) // it was an estimate
		return open.ctx.Err()
	}
	entries, err := scrub(open, pace)
	if open.rocks != nil && r.host.file.Repair {
		if errors.Is(err, rocks.ErrHidden) && r.repairStore(open) == nil {
			var more int
			more, err = scrub(open, pace)
			entries += more
		}
		err = errors.Join(err, r.repairStore(open))
	}
	if entries > 0 {
		wait.For(open.ctx, r.host.cfg.ElectionTimeout) // the engine's status is up to a tick old
	}
	wait.Until(open.ctx, mendTimeout, func() bool { return damagedEntries(open) == 0 })
	unrepaired, repairs := listUnrepaired(open, err), r.Status().Repairs

	open.scrubs.mu.Lock()
	defer open.scrubs.mu.Unlock()
	report.Done, report.Unrepaired, report.Repairs = open.ctx.Err() == nil, unrepaired, repairs
}

func damagedEntries(open *run) (n int) {
	for _, log := range open.engine.Status().Logs {
		n += log.Damaged
	}
	return n
}

func listUnrepaired(open *run, failure error) (lines []string) {
	if failure != nil {
		lines = append(lines, failure.Error())
	}
	if n := damagedEntries(open); n > 0 {
		lines = append(lines, fmt.Sprintf("damaged log entries that no peer has supplied: %d", n))
	}
	if open.rocks == nil {
		return lines
	}
	if err := open.rocks.RebuildCause(); err != nil {
		lines = append(lines, err.Error())
	}
	blocks := open.rocks.Damaged()
	for _, b := range blocks[:min(len(blocks), maxListed)] {
		state := "damaged"
		if b.Lost {
			state = "no replica has a good copy"
		}
		lines = append(lines, fmt.Sprintf("%v in %s: %s", b.Range, b.Table, state))
	}
	if len(blocks) > maxListed {
		lines = append(lines, fmt.Sprintf("and %d more blocks", len(blocks)-maxListed))
	}
	return lines
}
