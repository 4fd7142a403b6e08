package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

func scrubCommand() *cobra.Command {
	return withOperator(&cobra.Command{
		Use:   "scrub",
		Short: "Check all stored bytes on every replica, repair, and report",
		Long: `Read every replica's RocksDB files, flashlog and meta/ at full speed, and repair
what is damaged. Replicas also do this by themselves, slowly.

Exits with 3 if a replica could not be asked, and with 4 if damage remains.`,
		Args: cobra.NoArgs,
	}, func(cmd *cobra.Command, op *operator) error {
		var before survey
		if err := op.retry(cmd.Context(), func(ctx context.Context) error {
			before = op.survey(ctx)
			return before.allDown()
		}); err != nil {
			return err
		}
		progress := scrubProgress{out: cmd.ErrOrStderr(), reports: map[uint16]status.Scrub{}, shown: time.Now()}
		reports, errs := onEach(op.members.List, func(m wire.Member) (status.Scrub, error) {
			return op.scrub(cmd.Context(), m, progress.update)
		})
		progress.clear()
		var remains error
		for i, r := range reports {
			if errs[i] != nil {
				continue
			}
			if printScrub(cmd.OutOrStdout(), before[i].Replica, r); len(r.Unrepaired) > 0 {
				remains = withExit(exitOther, errors.New("damage remains"))
			}
		}
		return errors.Join(remains, errors.Join(errs...))
	})
}

// scrub has one replica scrub, and waits for its report.
func (o *operator) scrub(ctx context.Context, m wire.Member, progress func(uint16, status.Scrub)) (report status.Scrub, err error) {
	for request := (status.ScrubRequest{ID: wire.Random()}); ; {
		err = o.retry(ctx, func(ctx context.Context) (err error) {
			report, err = control.Post[status.Scrub](ctx, o.control, m, replica.ScrubRoute, request)
			return err
		})
		if err != nil {
			return report, err
		}
		if progress(m.ID, report); report.Done {
			return report, nil
		}
		if !wait.For(ctx, retryPause) {
			return report, errInterrupted
		}
	}
}

func printScrub(out io.Writer, before status.Replica, r status.Scrub) {
	// A replica that restarted meanwhile counts from zero again.
	since := func(then, now uint64) uint64 { return now - min(then, now) }
	then, now := before.Repairs, r.Repairs
	fmt.Fprintf(out, "replica %d: checked %.1f MiB; repaired blocks %d, entries %d, metadata %d; rebuilds %d; bytes fetched %d\n",
		before.ID, float64(r.Checked)/(1<<20), since(then.Blocks, now.Blocks), since(then.Entries, now.Entries),
		since(then.Metadata, now.Metadata), since(then.Rebuilds, now.Rebuilds), since(then.BytesFetched, now.BytesFetched))
	for _, line := range r.Unrepaired {
		fmt.Fprintf(out, "  NOT REPAIRED: %s\n", line)
	}
}

// scrubProgress redraws one line on a terminal, and otherwise adds one now and then.
type scrubProgress struct {
	out io.Writer

	mu      sync.Mutex
	reports map[uint16]status.Scrub
	shown   time.Time
}

func (p *scrubProgress) update(id uint16, report status.Scrub) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reports[id] = report
	every, end := 5*time.Second, "\n"
	if isTerminal(p.out) {
		every, end = loadProgressEvery, ""
	}
	if time.Since(p.shown) < every {
		return
	}
	p.shown = time.Now()
	var checked, total int64
	for _, r := range p.reports {
		if checked += r.Checked; r.Done {
			total += r.Checked
		} else {
			total += max(r.Total, r.Checked)
		}
	}
	p.clear()
	fmt.Fprintf(p.out, "checked %d of about %d MiB%s", checked>>20, total>>20, end)
}

func (p *scrubProgress) clear() {
	if isTerminal(p.out) {
		fmt.Fprint(p.out, "\r\x1b[K")
	}
}
