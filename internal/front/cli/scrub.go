package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/census"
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
		before, c, err := op.awaitCensus(cmd.Context())
		if err != nil {
			return err
		}
		var hosts [][]scrubbed
		if c != nil {
			hosts = scrubsOf(c)
		} else {
			for _, r := range before {
				hosts = append(hosts, []scrubbed{{name: fmt.Sprint("replica ", r.ID), member: r.member, before: r.Repairs}})
			}
		}
		progress := scrubProgress{out: cmd.ErrOrStderr(), reports: map[*scrubbed]status.Scrub{}, shown: time.Now()}
		var running sync.WaitGroup
		for _, replicas := range hosts {
			running.Go(func() { op.scrubHost(cmd.Context(), replicas, &progress) })
		}
		running.Wait()
		progress.clear()
		var remains, failures error
		for _, r := range slices.Concat(hosts...) {
			if r.err != nil {
				failures = errors.Join(failures, r.err)
			} else if r.print(cmd.OutOrStdout()); len(r.report.Unrepaired) > 0 {
				remains = withExit(exitOther, errors.New("damage remains"))
			}
		}
		return errors.Join(remains, failures)
	})
}

// scrubbed is one replica's scrub.
type scrubbed struct {
	name   string
	member wire.Member
	shard  uint16
	before status.Repairs

	report status.Scrub
	err    error
}

// scrubsOf lists the replicas of each host. One that is still arriving has only what it has just checked.
func scrubsOf(c *census.Census) [][]scrubbed {
	hosts := make([][]scrubbed, len(c.Hosts))
	for i, h := range c.Hosts {
		for _, s := range c.Shards {
			if m, held := s.Live.Members.Find(h.ID); held && !m.Joining() && !s.Empty {
				r := scrubbed{name: fmt.Sprintf("shard %d: replica %d", s.ID, h.ID), member: h.Member, shard: s.ID}
				if now := s.Live.Reports[h.ID]; now != nil {
					r.before = now.Repairs
				}
				hosts[i] = append(hosts[i], r)
			}
		}
	}
	return hosts
}

// scrubHost takes a host's replicas in turn, since they share a disk.
func (o *operator) scrubHost(ctx context.Context, replicas []scrubbed, progress *scrubProgress) {
	var gone error
	for i := range replicas {
		r := &replicas[i]
		if r.err = gone; gone == nil {
			r.report, r.err = o.inShard(r.shard, o.members).scrub(ctx, r.member, func(report status.Scrub) { progress.update(r, report) })
		}
		if errors.Is(r.err, control.ErrUnreachable) || ctx.Err() != nil {
			gone = r.err
		}
		if r.err != nil && len(replicas) > 1 {
			r.err = fmt.Errorf("shard %d: %w", r.shard, r.err)
		}
	}
}

// scrub has one replica scrub, and waits for its report.
func (o *operator) scrub(ctx context.Context, m wire.Member, progress func(status.Scrub)) (report status.Scrub, err error) {
	for request := (status.ScrubRequest{ID: wire.Random()}); ; {
		err = o.retry(ctx, func(ctx context.Context) (err error) {
			report, err = control.Post[status.Scrub](ctx, o.control, m, o.route(replica.ScrubRoute), request)
			return err
		})
		if err != nil {
			return report, err
		}
		if progress(report); report.Done {
			return report, nil
		}
		if !wait.For(ctx, retryPause) {
			return report, errInterrupted
		}
	}
}

func (s *scrubbed) print(out io.Writer) {
	// A replica that restarted meanwhile counts from zero again.
	since := func(then, now uint64) uint64 { return now - min(then, now) }
	r, then, now := s.report, s.before, s.report.Repairs
	fmt.Fprintf(out, "%s: checked %.1f MiB; repaired blocks %d, entries %d, metadata %d; rebuilds %d; bytes fetched %d\n",
		s.name, float64(r.Checked)/(1<<20), since(then.Blocks, now.Blocks), since(then.Entries, now.Entries),
		since(then.Metadata, now.Metadata), since(then.Rebuilds, now.Rebuilds), since(then.BytesFetched, now.BytesFetched))
	for _, line := range r.Unrepaired {
		fmt.Fprintf(out, "  NOT REPAIRED: %s\n", line)
	}
}

// scrubProgress redraws one line on a terminal, and otherwise adds one now and then.
type scrubProgress struct {
	out io.Writer

	mu      sync.Mutex
	reports map[*scrubbed]status.Scrub
	shown   time.Time
}

func (p *scrubProgress) update(of *scrubbed, report status.Scrub) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reports[of] = report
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
