package feed

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// parkFor is how long a shard may hold a query while it has nothing new.
	parkFor = time.Second
	// After suspectAfter without a page, the map is asked whether the shard has been deleted.
	suspectAfter = 2 * parkFor
	// An idle shard is ticked after this share of the time for which changes are kept.
	agingShare = 8
	// A shard has at most two pages waiting. Pages shrink to share bufferBytes, within these bounds.
	bufferBytes                = 8 << 20
	minPageBytes, maxPageBytes = 16 << 10, 512 << 10
)

// Reader reads the feed from a position on. Its owner calls Next until that has nothing, and then
// Poll, and again whenever it is woken or the time that Poll returned has come.
type Reader struct {
	options Options
	link    link
	// now finds the time that the Reader starts or ends at. Then owners finds the first sources.
	now, owners *survey
	sources     []*source
	// spent has the generations at which shards were last read to their ends.
	spent map[uint16]uint32
	// wanted is the time that every source should come to, since there is something to give up to it.
	wanted uint64
	merger merger

	mapCall    *call
	mapVersion uint64
	shards     *shardmap.Map
	mapAt      time.Time

	err error
}

// NewReader returns a Reader. It calls wake, from any thread, when one of its calls has ended.
func NewReader(calls Calls, wake func(), options Options) *Reader {
	if options.Raw {
		options.Keys = wire.Range{}
	}
	r := &Reader{options: options, link: link{calls: calls, wake: wake}, spent: map[uint16]uint32{}}
	r.merger = merger{raw: options.Raw, keys: options.Keys, position: options.From, until: end}
	if options.From == (Position{}) || options.UntilNow {
		r.now = &survey{link: &r.link, left: options.Keys, settles: true}
	}
	return r
}

// Started reports whether the Reader has its position, and has found the shards to read.
func (r *Reader) Started() bool { return len(r.sources) > 0 }

// Position returns where to resume in order to get all that Next has yet to give.
func (r *Reader) Position() Position { return r.merger.position }

// Ended reports whether Next has given all that UntilNow asks for.
func (r *Reader) Ended() bool { return r.Started() && !r.merger.position.Before(r.merger.until) }

// Close gives up the calls that are under way.
func (r *Reader) Close() { r.link.closed.Store(true) }

// Next returns the next batch, if it has come whole.
func (r *Reader) Next() (Batch, bool) {
	if !r.Started() || r.err != nil {
		return Batch{}, false
	}
	b, ok, err := r.merger.next(r.sources)
	if r.err = err; err != nil {
		r.link.wake() // Poll reports it
	}
	return b, ok
}

// Poll takes in answers and makes the calls that are due. It returns when to call it again if no call
// ends before, which is zero for never.
func (r *Reader) Poll(now time.Time) (next time.Time, err error) {
	if r.err != nil {
		return next, r.err
	}
	if r.link.now = now; !r.Started() {
		next, err = r.start()
	}
	if err == nil && r.Started() && !r.Ended() {
		next, err = r.read()
	}
	if final(err) {
		r.err = err
		r.Close()
	}
	return next, err
}

func (r *Reader) start() (next time.Time, err error) {
	if r.now != nil {
		if next, err = r.now.advance(); err != nil || !r.now.done {
			return next, err
		}
		if r.options.From == (Position{}) {
			r.merger.position = After(r.now.latest())
		}
		if r.options.UntilNow {
			r.wanted, r.merger.until = r.now.latest(), After(r.now.latest())
		}
		r.now = nil
	}
	if r.owners == nil {
		// An owner that has come to the position yields only after it, and so its pages name the heir.
		r.owners = &survey{link: &r.link, left: r.options.Keys, reach: r.merger.position.Resolved()}
	}
	if next, err = r.owners.advance(); err != nil || !r.owners.done {
		return next, err
	}
	for _, h := range r.owners.owners {
		r.include(h.Shard, h.Generation, r.merger.position)
	}
	r.owners = nil
	return next, nil
}

// include sees that a shard is read until it has come to a generation, and has none of the keys. Unless it is
// being read already, it had none of them between the Reader's position and from.
func (r *Reader) include(shard uint16, generation uint32, from Position) {
	if at, ok := r.spent[shard]; ok && at >= generation {
		return
	}
	i := slices.IndexFunc(r.sources, func(s *source) bool { return s.shard == shard })
	if i < 0 {
		i, r.sources = len(r.sources), append(r.sources, &source{shard: shard, next: from})
	}
	if s := r.sources[i]; generation > s.generation {
		if s.generation = generation; s.spent && s.head.Generation < generation {
			if s.spent = false; s.next.Before(from) {
				s.next = from
			}
		}
	}
}

// leastRead returns how far every source has been read. Each handoff before that has been named.
func (r *Reader) leastRead() Position {
	least := end
	for _, s := range r.sources {
		if !s.spent && s.next.Before(least) {
			least = s.next
		}
	}
	return least
}

func (r *Reader) read() (next time.Time, err error) {
	for _, s := range r.sources { // not those that this adds, which have no calls yet
		if failed := r.takeAnswers(s); final(failed) {
			return next, failed
		} else if failed != nil {
			err = failed
		}
	}
	r.sources = slices.DeleteFunc(r.sources, func(s *source) bool {
		if s.front() != end {
			return false
		}
		r.spent[s.shard] = s.head.Generation
		s.tick.drop()
		return true
	})
	for _, s := range r.sources {
		r.ask(s)
	}
	next, deleted := r.checkSilent()
	return next, cmp.Or(deleted, err)
}

func (r *Reader) takeAnswers(s *source) error {
	if k := take(&s.tick); k != nil && k.err != nil {
		s.ticked = 0
		return k.err
	}
	k := take(&s.page)
	if k == nil {
		return nil
	} else if k.err != nil {
		return k.err
	}
	from, seen := r.leastRead(), s.head.Last
	neighbours, err := s.takePage(k.result.Data, r.options.Keys)
	for _, n := range neighbours {
		if n.Range.Overlaps(r.options.Keys) {
			r.include(n.Shard, n.Generation, from)
		}
	}
	if !s.stalled || s.movedAt.IsZero() {
		s.movedAt = r.link.now
	}
	if r.wanted = max(r.wanted, s.head.Last); s.stalled && s.head.Last == seen {
		// Its wait has run out, so the last tick did not take it far enough.
		// An idle shard's position must not age either: its keys may go to a shard that has trimmed past it.
		aging := s.head.Keep != 0 && r.link.now.Sub(s.movedAt) >= s.head.Keep/agingShare
		if s.ticked = 0; (r.options.Pulse > 0 || aging) && s.tick == nil {
			s.tick = r.link.tick(s.shard)
		}
	}
	return err
}

// ask keeps a query at a shard while there is room for its page, and a tick if it is holding up the rest.
func (r *Reader) ask(s *source) {
	if s.spent {
		return
	}
	// A shard with records beyond its resolved time often gets there by itself, as its other logs are written.
	h := &s.head
	moving := !s.stalled && h.Last > h.Reached
	size := cmp.Or(r.options.PageBytes, min(max(bufferBytes/2/uint64(len(r.sources)), minPageBytes), maxPageBytes))
	if s.page == nil && s.bytes < size {
		wait := min(cmp.Or(r.options.Pulse, parkFor), cmp.Or(h.Keep/agingShare, parkFor), parkFor)
		if moving || !h.On {
			wait = 0
		}
		request := record.Request{From: s.next, Seen: h.Last, Raw: r.options.Raw, Keys: r.options.Keys}
		s.page = r.link.read(caller.AtShard(s.shard), wire.Op{Code: wire.OpFeed, Value: request.Append(nil), Bytes: size}, wait)
		if s.silentSince.IsZero() {
			s.silentSince = r.link.now
		}
	}
	caughtUp := s.next.Time > h.Resolved()
	if h.On && caughtUp && !moving && h.Reached < r.wanted && s.ticked < r.wanted && s.tick == nil {
		s.tick, s.ticked = r.link.tick(s.shard), r.wanted
	}
}

// checkSilent fails if a shard that does not answer has been deleted. That happens only once its
// records have aged out.
func (r *Reader) checkSilent() (next time.Time, err error) {
	if k := take(&r.mapCall); k != nil && k.err == nil && len(k.result.Data) > 0 {
		if r.shards, err = shardmap.Decode(k.result.Data); err != nil {
			return next, err
		}
		r.mapVersion = k.result.Number
	}
	for _, s := range r.sources {
		if s.silentSince.IsZero() || s.shard == 0 {
			continue
		}
		if r.shards != nil && r.shards.Deleted(s.shard) {
			return next, fmt.Errorf("%w: changes from %s are needed, and shard %d has been merged away since", ErrTooOld, Time(s.next.Time), s.shard)
		}
		due := s.silentSince
		if due.Before(r.mapAt) {
			due = r.mapAt
		}
		if due = due.Add(suspectAfter); next.IsZero() || due.Before(next) {
			next = due
		}
	}
	if r.mapCall == nil && !next.IsZero() && !r.link.now.Before(next) {
		r.mapCall, r.mapAt = r.link.read(caller.AtShard(0), wire.Op{Code: wire.OpMap, Epoch: r.mapVersion}, 0), r.link.now
	}
	if r.mapCall != nil {
		return time.Time{}, nil
	}
	return next, nil
}
