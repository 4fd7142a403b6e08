package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/pager"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	paged = "paged"
	// Four records of this size make a page.
	quarterPage = wire.PageBytes/4 - 8
	tenPages    = 40
)

// fill appends records that no other label or offset has, and returns them.
func (s *scene) fill(label string, sizes ...int) (records []string) {
	for i, size := range sizes {
		word := fmt.Sprintf("%s %d,", label, i)
		records = append(records, strings.Repeat(word, size/len(word)+1)[:size])
		s.write(appendTo(paged, records[i])).wait()
	}
	return records
}

func (s *scene) fillPages(label string) []string {
	return s.fill(label, slices.Repeat([]int{quarterPage}, tenPages)...)
}

// reading is what the client's Read or Follow does, a page at a time.
type reading struct {
	*client
	pages   *pager.Pager
	asked   []*pager.Request
	records []string
}

func (s *scene) startReading(timeout time.Duration, cfg pager.Config) *reading {
	cfg.Stream = []byte(paged)
	return &reading{client: s.newClient(timeout), pages: pager.New(cfg)}
}

func (r *reading) ask() *pager.Request {
	next, err := r.pages.Ask(func(request *pager.Request, _ bool) error {
		r.asked = append(r.asked, request)
		return r.caller.ReadOp(&request.Op, request.Call(), request.Options)
	})
	r.world.must(err)
	r.port.wake()
	return next
}

// readTo takes pages until it has so many records, or the read ends.
func (r *reading) readTo(count int) error {
	for len(r.records) < count && !r.pages.Done() {
		next := r.ask()
		r.world.await("a page", func() bool { return len(next.Done) > 0 })
		page, err := r.pages.Take()
		if err != nil {
			return err
		}
		if len(page.Records) > 0 && page.First != uint64(len(r.records)) {
			r.world.failf("a page starts at %d, after %d records", page.First, len(r.records))
		}
		for record, ok := page.Records.Next(); ok; record, ok = page.Records.Next() {
			r.records = append(r.records, string(record))
		}
	}
	return nil
}

func (r *reading) readAll() error { return r.readTo(1 << 30) }

func (r *reading) want(records []string) {
	r.world.t.Helper()
	if !slices.Equal(r.records, records) {
		r.world.failf("the %d records read are not the %d appended", len(r.records), len(records))
	}
}

func (r *reading) count(consistency wire.Consistency) (n int) {
	for _, request := range r.asked {
		if request.Options.Consistency == consistency {
			n++
		}
	}
	return n
}

func TestAReadTakesOneQuorumRoundAndStaysFourPagesAhead(t *testing.T) {
	s := newScene(t, shape{})
	records := s.fillPages("first")
	r := s.startReading(0, pager.Config{})
	s.must(r.readTo(1))
	if len(r.asked) != 1 {
		s.failf("a reader of one record asked for %d pages", len(r.asked))
	}
	s.must(r.readTo(12))
	for range 3 {
		r.ask()
		s.run(50 * ms)
	}
	if ahead := len(r.asked) - 3; ahead != 4 {
		s.failf("a slow reader holds %d pages", ahead)
	}
	s.fill("after the read began", 10)
	s.must(r.readAll())
	r.want(records)
	if rounds := r.count(wire.Linearizable); rounds != 1 || len(r.asked) != 10 {
		s.failf("ten pages took %d queries and %d quorum rounds", len(r.asked), rounds)
	}
	s.finish()
}

// The replica that lags still has an earlier stream of the same name and length.
func TestAPageFromAReplicaThatLags(t *testing.T) {
	s := newScene(t, shape{flashBytes: 64 << 20})
	s.fillPages("old")
	s.settle()
	lag := s.net.cut(touching(s.c.id), amongReplicas)
	s.write(wire.Op{Code: wire.OpDrop, Key: []byte(paged)}).wait()
	records := s.fillPages("new")

	r := s.startReading(0, pager.Config{Options: caller.ReadOptions{Replica: s.c.id}})
	asked := s.net.record(from(r.port.node), to(s.c.id), ofKind(wire.KindRead))
	pulled := s.net.record(from(r.port.node), to(s.c.id), ofKind(wire.KindPull))
	s.must(r.readTo(12))
	if len(asked.kept) == 0 || len(pulled.kept) > 0 {
		s.failf("while it lagged, the replica got %d queries and %d pulls", len(asked.kept), len(pulled.kept))
	}
	lag.lift()
	s.settle()
	s.run(time.Second) // it is no longer shunned
	s.must(r.readAll())
	r.want(records)
	if len(pulled.kept) == 0 {
		s.failf("the replica served no page once it had caught up")
	}
	s.finish()
}

func TestAChangeBetweenPagesThatWereAskedForAhead(t *testing.T) {
	const trimTo = 30
	name := []byte(paged)
	trim := func(s *scene) { s.write(wire.Op{Code: wire.OpTrim, Key: name, Offset: trimTo}).wait() }
	drop := func(s *scene) { s.write(wire.Op{Code: wire.OpDrop, Key: name}).wait() }
	again := func(s *scene) { s.fill("new", slices.Repeat([]int{10}, 2*tenPages)...) }
	deleted := func(err error) bool { return errors.Is(err, pager.ErrDeleted) }
	trimmed := func(err error) bool {
		refusal, ok := errors.AsType[*pager.Refusal](err)
		return ok && refusal.Result.Outcome == wire.Trimmed && refusal.Result.Number == trimTo
	}
	for i, tc := range []struct {
		name    string
		changes []func(*scene)
		ends    func(error) bool
	}{
		{"trimmed", []func(*scene){trim}, trimmed},
		{"deleted", []func(*scene){drop}, deleted},
		{"made again", []func(*scene){drop, again}, deleted},
		{"made again and trimmed", []func(*scene){drop, again, trim}, deleted},
	} {
		t.Run(tc.name, func(t *testing.T) {
			s := newScene(t, shape{})
			records := s.fillPages("old")
			r := s.startReading(0, pager.Config{Follow: i%2 == 0})
			s.must(r.readTo(12))
			s.await("the pages asked for", func() bool { return r.caller.Pending() == 0 })
			inHand := 4 * len(r.asked)
			late := s.net.cut(from(r.port.node), ofKind(wire.KindRead))
			r.ask()
			for _, change := range tc.changes {
				change(s)
			}
			s.run(20 * ms)
			late.lift()
			if err := r.readAll(); !tc.ends(err) || inHand <= 12 {
				s.failf("with %d records fetched, the read ended with %v", inHand, err)
			}
			r.want(records[:inHand])
			s.finish()
		})
	}
}

func TestAReadOutlivesItsReplicaAndTheQuorum(t *testing.T) {
	s := newScene(t, shape{})
	records := s.fillPages("first")
	s.settle()
	r := s.startReading(time.Second, pager.Config{})
	s.must(r.readTo(8))
	pulls := s.net.record(from(r.port.node), to(s.a.id), ofKind(wire.KindPull))
	r.ask()
	s.await("the middle of a page", func() bool { return len(pulls.kept) > 1 })
	s.a.kill()
	s.b.kill()
	s.must(r.readTo(28))
	wasted := s.net.record(from(r.port.node), ofKind(wire.KindRead), func(d *datagram) bool { return d.to.node != s.c.id })
	s.must(r.readAll())
	r.want(records)
	if len(wasted.kept) > 0 {
		s.failf("%d late pages were still sought from the dead", len(wasted.kept))
	}
	s.finish()
}

func TestAnOutageEndsOnlyAReadThatWaitsThroughIt(t *testing.T) {
	const timeout = 200 * ms
	s := newScene(t, shape{})
	records := s.fillPages("first")
	r := s.startReading(timeout, pager.Config{})
	s.must(r.readTo(12))
	outage := s.net.cut(touching(r.port.node))
	r.ask()
	s.await("the pages asked for to time out", func() bool { return r.caller.Pending() == 0 })
	outage.lift()
	s.must(r.readAll())
	r.want(records)

	r = s.startReading(timeout, pager.Config{})
	s.must(r.readTo(12))
	s.net.cut(touching(r.port.node))
	if err := r.readAll(); !errors.Is(err, caller.ErrUnavailable) {
		s.failf("the read ended with %v", err)
	}
	s.finish()
}

func TestFollowingUnevenRecordsOnABadNetwork(t *testing.T) {
	for seed := range uint64(scaled(2, 50)) {
		s := seededScene(t, seed, shape{})
		r := s.startReading(0, pager.Config{From: pager.Oldest, Follow: true})
		s.net.add(rule{match: touching(r.port.node), loss: 0.03, copies: 0.05, delay: 200 * us})
		var records []string
		for round := range 4 {
			r.ask()
			var sizes []int
			for range 3 {
				sizes = append(sizes, slices.Repeat([]int{pick(s.rand, 0, 100, 20<<10, 150<<10)}, 1+s.rand.IntN(8))...)
			}
			records = append(records, s.fill(fmt.Sprint(round), sizes...)...)
			s.must(r.readTo(len(records)))
		}
		r.want(records)
		s.finish()
	}
}

func TestAPageThatFallsShortLeavesNoGap(t *testing.T) {
	s := newScene(t, shape{})
	sizes := slices.Concat(slices.Repeat([]int{quarterPage}, 9), slices.Repeat([]int{5 * quarterPage}, 3), slices.Repeat([]int{100}, 20))
	records := s.fill("uneven", sizes...)
	r := s.startReading(0, pager.Config{})
	s.must(r.readAll())
	r.want(records)
	if !slices.ContainsFunc(r.asked, func(request *pager.Request) bool { return request.Err() != nil }) {
		s.failf("no page was given up")
	}
	s.finish()
}

func TestPagesGrowUntilTheNetworkLosesSome(t *testing.T) {
	s := newScene(t, shape{flashBytes: 64 << 20})
	records := s.fill("long", slices.Repeat([]int{4 * quarterPage}, 64)...)
	r := s.startReading(0, pager.Config{Reuse: true})
	lastCount := func() uint64 { return r.asked[len(r.asked)-1].Op.Count }
	s.must(r.readTo(12))
	grown := lastCount()
	s.net.add(rule{match: to(r.port.node), loss: 0.05})
	s.must(r.readTo(48))
	if shrunk := lastCount(); grown < 2 || shrunk != 1 {
		s.failf("a page had %d records before the losses, and %d after", grown, shrunk)
	}
	s.must(r.readAll())
	r.want(records)
	s.finish()
}

func TestNoPageIsAskedForBeyondWhatIsWanted(t *testing.T) {
	s := newScene(t, shape{})
	records := s.fillPages("first")
	r := s.startReading(0, pager.Config{Wanted: 3*wire.PageBytes - 1000})
	s.must(r.readTo(12))
	if len(r.asked) != 3 {
		s.failf("three pages took %d queries", len(r.asked))
	}
	s.must(r.readAll())
	r.want(records)
	s.finish()
}
