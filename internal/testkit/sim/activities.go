package sim

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// counter checks that pipelined increments apply exactly once, and in order.
type counter struct {
	world *world
	key   string
	// Its value is at least highest, the highest seen, and at most possible.
	highest, possible int64
	returned          map[int64]bool
}

func newCounter(w *world) *counter {
	return &counter{world: w, key: w.keyOn(w.rand.IntN(w.logs), "counter"), returned: map[int64]bool{}}
}

func (n *counter) act(c *client, done func()) {
	w, left, previous := n.world, pick(n.world.rand, 1, 1, 2, 6), int64(0)
	for range left {
		least := n.highest + 1
		n.possible++
		c.write(increment(n.key, 1)).then = func(k *call) {
			switch k.outcome() {
			case applied:
				value := int64(k.results[0].Number)
				if n.returned[value] || value <= previous {
					w.failf("an acknowledged increment was lost or reordered: one returned %d again, or after %d", value, previous)
				}
				n.observe(value, least)
				n.returned[value], previous = true, value
			case notApplied:
				n.possible--
			case unknown:
			}
			if left--; left == 0 {
				done()
			}
		}
	}
}

func (n *counter) observe(value, least int64) {
	if value < least {
		n.world.failf("an acknowledged increment was lost: the counter is at %d, not at least %d", value, least)
	}
	if value > n.possible {
		n.world.failf("an increment was applied twice: the counter is at %d after %d", value, n.possible)
	}
	n.highest = max(n.highest, value)
}

func (n *counter) verify(c *client) {
	n.observe(n.world.number(c.read(linearizable, get(n.key)).wait()[0]), n.highest)
}

// bank checks that transfers keep their total, which is 0, in every kind of read.
type bank struct {
	world    *world
	accounts []string
	gets     []wire.Op
}

func newBank(w *world) *bank {
	b := &bank{world: w}
	for i := range 4 {
		key := w.keyOn(i, "account"+strconv.Itoa(i))
		b.accounts, b.gets = append(b.accounts, key), append(b.gets, get(key))
	}
	return b
}

func (b *bank) act(c *client, done func()) {
	w := b.world
	audit := func(k *call) {
		if k.outcome() == applied {
			b.audit(k.results)
		}
		done()
	}
	switch w.rand.IntN(8) {
	case 0:
		c.read(linearizable, b.gets...).then = audit
	case 1, 2:
		c.read(w.anyRead(), b.gets...).then = audit
	case 3:
		c.write(wire.Op{Code: wire.OpSnapshot, Millis: 200}).then = func(k *call) {
			if k.outcome() != applied {
				done()
				return
			}
			at := k.snapshot()
			at.Replica = pick(w.rand, w.current()...).id
			if w.oneIn(2) {
				c.read(at, b.gets...).then = audit
			} else {
				b.scan(c, at, []byte("account"), nil, done)
			}
		}
	default:
		amount := 1 + w.rand.Int64N(1000)
		c.write(increment(pick(w.rand, b.accounts...), -amount), increment(pick(w.rand, b.accounts...), amount)).then = func(k *call) {
			k.outcome()
			done()
		}
	}
}

// scan audits a snapshot page by page. A page ends where its shard does.
func (b *bank) scan(c *client, at caller.ReadOptions, from []byte, balances []wire.Result, done func()) {
	w := b.world
	c.read(at, wire.Op{Code: wire.OpScan, Key: from, Value: []byte("account~"), Count: 3}).then = func(k *call) {
		if k.outcome() != applied {
			done()
			return
		}
		page, err := wire.ParsePage(k.results[0].Data)
		if err != nil || k.results[0].Outcome.Failed() {
			w.failf("a scan from %q ended with %v, %v", from, k.results[0].Outcome, err)
		}
		for key, value, ok := page.Next(); ok; key, value, ok = page.Next() {
			if bytes.Compare(key, from) < 0 {
				w.failf("a scan is out of order: %q is before %q", key, from)
			}
			from, balances = append(bytes.Clone(key), 0), append(balances, wire.Result{Outcome: wire.Found, Data: value})
		}
		if len(page.Resume) > 0 {
			b.scan(c, at, page.Resume, balances, done)
			return
		}
		b.audit(balances)
		done()
	}
}

func (b *bank) audit(balances []wire.Result) {
	var total int64
	for _, r := range balances {
		total += b.world.number(r)
	}
	if total != 0 {
		b.world.failf("half of a transfer shows: the accounts total %d", total)
	}
}

func (b *bank) verify(c *client) { b.audit(c.read(linearizable, b.gets...).wait()) }

// causality raises x and then y, on different logs. Whoever has seen a y must
// see at least that x, and no client sees x go back, on any replica.
type causality struct {
	world *world
	x, y  string
	seen  map[*client]int64
}

func newCausality(w *world) *causality {
	log := w.rand.IntN(w.logs)
	return &causality{world: w, x: w.keyOn(log, "x"), y: w.keyOn(log+1, "y"), seen: map[*client]int64{}}
}

func (a *causality) act(c *client, done func()) {
	if a.world.oneIn(2) {
		a.write(c, done)
	} else {
		a.read(c, done)
	}
}

func (a *causality) write(c *client, done func()) {
	c.write(increment(a.x, 1)).then = func(k *call) {
		if k.outcome() != applied {
			done()
			return
		}
		x := int64(k.results[0].Number)
		a.seen[c] = max(a.seen[c], x)
		c.write(put(a.y, strconv.FormatInt(x, 10))).then = func(k *call) {
			k.outcome()
			done()
		}
	}
}

func (a *causality) read(c *client, done func()) {
	w := a.world
	c.read(w.anyRead(), get(a.y)).then = func(k *call) {
		if k.outcome() == applied {
			a.seen[c] = max(a.seen[c], w.number(k.results[0]))
		}
		least := a.seen[c]
		c.read(w.anyRead(), get(a.x)).then = func(k *call) {
			if k.outcome() == applied {
				x := w.number(k.results[0])
				if x < least {
					w.failf("a causal read went back: x is %d for a client that has seen %d", x, least)
				}
				a.seen[c] = max(a.seen[c], x)
			}
			done()
		}
	}
}

func (a *causality) verify(c *client) {
	results := c.read(linearizable, get(a.x), get(a.y)).wait()
	if x, y := a.world.number(results[0]), a.world.number(results[1]); x < y {
		a.world.failf("an acknowledged increment was lost: x is %d, and y %d", x, y)
	}
}

// stream checks that a stream is dense, holds each record once, and never changes one.
type stream struct {
	world   *world
	name    string
	written int
	refused map[string]bool
	// records is what appends and reads have shown, by offset; offsets is the reverse.
	records map[uint64]string
	offsets map[string]uint64
	next    uint64
}

func newStream(w *world) *stream {
	return &stream{
		world: w, name: w.keyOn(w.rand.IntN(w.logs), "stream"),
		refused: map[string]bool{}, records: map[uint64]string{}, offsets: map[string]uint64{},
	}
}

func (s *stream) learn(offset uint64, record string) {
	if other, known := s.records[offset]; known && other != record {
		s.world.failf("an acknowledged record was lost: offset %d held %.20q and now %.20q", offset, other, record)
	}
	if other, known := s.offsets[record]; known && other != offset || s.refused[record] {
		s.world.failf("a record was applied twice, or though refused: %.20q is at %d", record, offset)
	}
	s.records[offset], s.offsets[record], s.next = record, offset, max(s.next, offset+1)
}

func (s *stream) readFrom(offset uint64) wire.Op {
	return wire.Op{Code: wire.OpReadStream, Key: []byte(s.name), Offset: offset}
}

// learnAll returns the offset after the records in a result, and the stream's end.
func (s *stream) learnAll(offset uint64, r wire.Result) (after, end uint64) {
	if r.Outcome == wire.NoStream {
		return 0, 0
	}
	info, records, err := wire.ParseStream(r.Data)
	if err != nil || r.Outcome.Failed() {
		s.world.failf("reading a stream from %d: %v, %v", offset, r.Outcome, err)
	}
	for record, ok := records.Next(); ok; record, ok = records.Next() {
		s.learn(offset, string(record))
		offset++
	}
	return offset, info.Next
}

func (s *stream) act(c *client, done func()) {
	w, least := s.world, s.next
	if w.oneIn(8) {
		// Retention uses the time in the log's entries, so the replicas must end equal however skewed their
		// own clocks are.
		retain := wire.Op{Code: wire.OpRetain, Key: []byte("fleeting"), Bytes: 40, Millis: 300}
		c.write(appendTo("fleeting", "a record"), retain).then = func(k *call) {
			k.outcome()
			done()
		}
		return
	}
	if w.oneIn(4) {
		offset := least - min(least, pick[uint64](w.rand, 0, 5))
		c.read(caller.ReadOptions{Wait: 20 * ms}, s.readFrom(offset)).then = func(k *call) {
			if k.outcome() == applied {
				if _, end := s.learnAll(offset, k.results[0]); end < least {
					w.failf("an acknowledged record was lost: the stream ends at %d, not %d", end, least)
				}
			}
			done()
		}
		return
	}
	// A run of large records shares one request, in several datagrams.
	left, padding := 1, ""
	if w.oneIn(8) {
		left, padding = 2+w.rand.IntN(20), strings.Repeat(".", 1000)
	}
	for range left {
		s.written++
		record := "record " + strconv.Itoa(s.written) + padding
		c.append(s.name, record).then = func(k *call) {
			if s.refused[record] = k.outcome() == notApplied; k.err == nil {
				s.learn(k.results[0].Number, record)
			}
			if left--; left == 0 {
				done()
			}
		}
	}
}

func (s *stream) verify(c *client) {
	for offset, end := uint64(0), uint64(1); offset < max(end, s.next); {
		after, next := s.learnAll(offset, c.read(linearizable, s.readFrom(offset)).wait()[0])
		if after == offset && offset < max(next, s.next) {
			s.world.failf("an acknowledged record was lost: the stream has nothing at %d", offset)
		}
		offset, end = after, next
	}
}
