package flashlog

import (
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	// maxSegments bounds the segments in memory. Append fails while all are in use.
	maxSegments = 32
	// With this many writes in flight, a segment that is not full waits for one
	// to finish. More would trade throughput for threads.
	eagerWrites = 2
	// segmentsPerWrite is how many full segments share one write, when nobody is waiting for them.
	segmentsPerWrite = 4
)

// stage is how far a segment has come on its way to the device.
type stage uint8

const (
	filling stage = iota
	waiting       // closed, and not yet handed to a job
	started       // whichever thread comes first will write it
	writing
	written
)

// segment is a segment in memory, from its first record until it is durable. Its buffers grow to
// fit and are reused.
type segment struct {
	header
	stage stage
	file  *file
	// follows says that it goes in the write of the segment before it, which it adjoins.
	follows  bool
	ordinal  uint32 // among the file's extents
	list     []item
	payloads []byte
	out      []byte
	job      func()
}

// writer is the state of the write path.
type writer struct {
	open  *segment   // being filled
	queue []*segment // closed and not yet durable, in order
	idle  []*segment // for reuse

	number, previous uint64 // for the next segment
	inFlight         int    // started or writing
	writing          int    // threads that are inside a write

	submitted bool   // the open segment should go as soon as it may
	sealing   bool   // a seal is wanted once the queue is empty
	unsealed  uint64 // the last segment with items, until a watermark covers it
	// held stops all writes after a recovery that found a loss, until the caller has had the
	// chance to record it. The first write marks the gaps as known, so the loss would not be reported again.
	held bool
	// restartedIn is the file that such a recovery made, if any.
	restartedIn *file
}

// add copies an item and its payload into the open segment, or into several if it is large. The
// ticket is the number of the last of them.
func (l *flashLog) add(it item, payload []nvm.Span) (ticket uint64, ok bool) {
	size := 0
	for _, span := range payload {
		size += len(span.Data)
	}
	if size > maxPayload {
		invariant.Failf("a flashlog record of %d bytes exceeds the limit of %d", size, maxPayload)
	}
	it.Size = uint32(size)
	l.held = l.held && it.kind == kindKnownGap
	if l.closed || l.failure.Load() != nil {
		return 0, false
	}
	if !l.fits(size) && !l.makeRoom(size) {
		l.advance(nil)
		return 0, false
	}
	s := l.open
	l.apply(&it, s.file, place{file: s.file.number, extent: s.ordinal, offset: uint32(len(s.payloads))})
	s.list = append(s.list, it)
	for _, span := range payload {
		for data := span.Data; len(data) > 0; {
			if len(s.payloads) == maxPart {
				l.closeSegment()
				s = l.openSegment()
				it.part++
				s.list = append(s.list, it)
			}
			n := min(len(data), maxPart-len(s.payloads))
			s.payloads, data = append(s.payloads, data[:n]...), data[n:]
		}
	}
	ticket = s.number
	l.unsealed, l.sealing, l.rollWanted = ticket, false, nil
	if it.part > 0 {
		l.closeSegment()
	}
	l.unsubmitted.Store(true)
	if n := len(l.queue); n >= segmentsPerWrite && l.queue[n-segmentsPerWrite].stage == waiting {
		l.advance(nil)
	}
	return ticket, true
}

// fits reports whether the open segment can take one more record.
func (l *flashLog) fits(size int) bool {
	s := l.open
	if s == nil || len(s.list) == maxItems {
		return false
	}
	pages := pagesFor(len(s.list)+1, len(s.payloads)+size)
	return pages <= segmentPages && s.file.next+uint32(pages) <= s.file.room()
}

// makeRoom opens a segment for a record, if every segment that it needs is to
// be had. A record never spans files: one too big for an unused file extends it.
func (l *flashLog) makeRoom(size int) bool {
	f, segments := l.current(), parts(size)
	end := int(f.next) + (segments-1)*segmentPages + pagesFor(1, size-(segments-1)*maxPart)
	if s := l.open; s != nil {
		end += pagesFor(len(s.list), len(s.payloads))
	}
	roll := end > int(f.room()) && f.used
	if roll && l.open == nil {
		segments++
	}
	l.blocked = roll && l.spare == nil
	if l.blocked || segments > l.available() {
		return false
	}
	if roll {
		l.roll()
	} else if l.open != nil {
		l.closeSegment()
	}
	l.openSegment()
	return true
}

func (l *flashLog) available() int {
	if l.open != nil {
		return maxSegments - len(l.queue) - 1
	}
	return maxSegments - len(l.queue)
}

// roll closes the current file and moves on to the spare one.
func (l *flashLog) roll() {
	if l.open == nil {
		l.openSegment()
	}
	l.open.closes = true
	l.closeSegment()
	l.largeWrites = l.current().largeWrites()
	l.files, l.spare = append(l.files, l.spare), nil
	l.startMaintenance()
}

func (l *flashLog) openSegment() *segment {
	invariant.Assert(l.open == nil, "one flashlog segment is open at a time")
	var s *segment
	if n := len(l.idle); n > 0 {
		s, l.idle = l.idle[n-1], l.idle[:n-1]
	} else {
		fresh := new(segment)
		fresh.job = func() { l.runWrites(fresh) }
		s = fresh
	}
	s.header = header{stamp: stampOf(l.nonce, l.number), number: l.number, previous: l.previous}
	s.stage, s.file, s.list, s.payloads = filling, l.current(), s.list[:0], s.payloads[:0]
	s.ordinal = uint32(len(s.file.extents))
	l.open, l.previous, l.number = s, l.number, l.number+1
	return s
}

func (l *flashLog) closeSegment() {
	s, f := l.open, l.open.file
	invariant.Assert(len(s.list) <= maxItems && pagesFor(len(s.list), len(s.payloads)) <= segmentPages,
		"a flashlog segment is within the limits that recovery accepts")
	s.extent = extent{page: f.next, pages: uint8(pagesFor(len(s.list), len(s.payloads))), items: uint8(len(s.list))}
	s.stage, s.oldest, l.oldestQueued = waiting, l.oldest, l.oldest
	f.next, f.highest, f.extents = s.end(), s.number, append(f.extents, s.extent)
	l.queue, l.open, l.submitted = append(l.queue, s), nil, false
}

// advance starts every write that may start. A job that has just finished a write passes next, and
// is given the first new one to do itself, which saves waking a thread.
func (l *flashLog) advance(next **segment) {
	if l.held || l.closed || l.failure.Load() != nil {
		return
	}
	if l.open == nil && l.available() > 0 {
		seal := l.sealing && l.unsealed != 0 && len(l.queue) == 0
		if seal || l.oldestQueued < l.oldest {
			l.openSegment()
			l.submitted = true
		}
	}
	if l.submitted && l.inFlight < eagerWrites && (len(l.queue) == 0 || l.queue[len(l.queue)-1].stage != waiting) {
		l.closeSegment()
	}
	run := 0
	for _, s := range l.queue {
		if s.stage == waiting {
			s.stage, s.durable = started, l.durable.Load()
			l.inFlight++
			if s.durable >= l.unsealed {
				l.unsealed = 0
			}
			switch s.follows = run%segmentsPerWrite != 0; {
			case s.follows:
			case next != nil && *next == nil:
				*next = s
			default:
				l.dir.Runner.Go(s.job)
			}
			run++
		}
		// Nothing is written to the next file until the segment that names it is durable.
		// Otherwise that file could be lost, with acknowledged records, and recovery would not miss it.
		if s.closes {
			break
		}
	}
}

func (l *flashLog) runWrites(s *segment) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.write(s)
}

// write writes s, unless another thread has, and then whatever that lets start.
// It releases the lock meanwhile.
func (l *flashLog) write(s *segment) {
	for s != nil && s.stage == started && !s.follows && !l.closed && l.failure.Load() == nil {
		run := append(make([]*segment, 0, segmentsPerWrite), s)
		for _, next := range l.queue[slices.Index(l.queue, s)+1:] {
			if next.stage != started || !next.follows {
				break
			}
			run = append(run, next)
		}
		for _, s := range run {
			s.stage = writing
		}
		l.writing++
		l.mu.Unlock()
		err := store(run)
		l.mu.Lock()
		l.writing--
		s = l.complete(run, err)
		l.settled.Broadcast()
		l.mu.Unlock()
		l.dir.Notify()
		l.mu.Lock()
	}
}

// store encodes adjacent segments and writes them with one call.
func store(run []*segment) error {
	first := run[0]
	size := int(run[len(run)-1].end()-first.page) * pageSize
	if len(first.out) < size {
		first.out = host.Aligned(min(2*size, segmentsPerWrite*segmentPages*pageSize))
	}
	for _, s := range run {
		encodeSegment(first.out[int(s.page-first.page)*pageSize:][:int(s.pages)*pageSize], &s.header, s.file.seed, s.list, s.payloads)
	}
	_, err := first.file.handle.WriteAt(first.out[:size], int64(first.page)*pageSize)
	return err
}

// complete records the end of a write, and returns the next one for this thread, if any. Writes
// end in any order, so the durable ticket passes only an unbroken run of written segments.
func (l *flashLog) complete(run []*segment, err error) (next *segment) {
	if s := run[0]; err != nil {
		failure := fmt.Errorf("write %s at page %d: %w", l.dir.path(s.file.number, extLog), s.page, err)
		l.failure.CompareAndSwap(nil, &failure)
		return nil
	}
	for _, s := range run {
		s.stage = written
	}
	l.inFlight -= len(run)
	done := 0
	for ; done < len(l.queue) && l.queue[done].stage == written; done++ {
		invariant.Assert(l.queue[done].number > l.durable.Load(), "flashlog segments become durable in order")
		l.durable.Store(l.queue[done].number)
		l.oldestDurable = l.queue[done].oldest
	}
	l.idle = append(l.idle, l.queue[:done]...)
	l.queue = slices.Delete(l.queue, 0, done)
	l.rollIfWanted()
	l.advance(&next)
	l.startMaintenance()
	return next
}

// drain writes and seals everything. It takes over the writes that the Runner
// has not begun, and waits only for those that another thread is inside.
func (l *flashLog) drain() error {
	for {
		if l.closed {
			return errClosed
		}
		if err := l.Err(); err != nil {
			return err
		}
		if l.seal(); len(l.queue) == 0 {
			return nil
		}
		if i := slices.IndexFunc(l.queue, func(s *segment) bool { return s.stage == started }); i >= 0 {
			l.write(l.queue[i])
		} else {
			l.settled.Wait()
		}
	}
}
