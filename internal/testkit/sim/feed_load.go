package sim

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

const (
	feedCompared    rarePath = "a copy from the feed is compared with a store"
	feedResumed     rarePath = "a watch resumes within a batch"
	feedTooOld      rarePath = "a watch is too old"
	feedTransaction rarePath = "a watcher gets a batch over shards"
)

// feedLoad keeps copies from the feed while a workload runs.
type feedLoad struct {
	world *world
	load  *workload
	// lasting says that the feed stays on and keeps everything. Otherwise it lasts a second, and may be turned off.
	lasting bool
	copies  []*feedCopy
	// past has the histories of all copies, also those that have ended.
	past   []*history
	probes int
}

// turnOnFeed does so in half of the runs. It must come before the first write.
func (w *world) turnOnFeed(seed uint64) *feedLoad {
	r := newRand(seed, 19)
	if r.IntN(2) == 0 {
		return nil
	}
	f := &feedLoad{world: w, lasting: r.IntN(3) > 0}
	w.note("the feed is on, and lasting is %v", f.lasting)
	w.auditFeed()
	if !f.lasting {
		w.setFeed("1s")
		return f
	}
	w.setFeed("1h")
	whole := f.newCopy(wire.Range{})
	whole.rows = memstore.New()
	v := whole.client.watch(feed.Options{})
	whole.begin(map[string]string{}, v.started().Resolved())
	v.close()
	w.clients = nil // the workload's come first
	return f
}

func (w *world) auditFeed() { w.auditor.moments = &moments{seen: map[inLog]bool{}} }

// join does nothing in a run without the feed.
func (f *feedLoad) join(l *workload) {
	if f == nil {
		return
	}
	w := f.world
	f.load, l.activities = l, append(l.activities, f)
	for _, c := range f.copies {
		w.clients = append(w.clients, c.client)
	}
	some := pick(w.rand, wire.Range{}, wire.Range{From: []byte("account"), To: []byte("account~")}, wire.Range{From: []byte("account2"), To: []byte("y")})
	w.after(w.between(0, 5*w.timeout), f.newCopy(some).fromSnapshot)
	if !f.lasting && w.oneIn(2) {
		f.toggle("off", "1s")
	}
}

func (f *feedLoad) toggle(value, then string) {
	w := f.world
	longest := 2 * w.timeout
	if value == "off" {
		longest = 20 * w.timeout
	}
	w.after(w.between(0, longest), func() {
		if !f.load.stopped {
			w.askSetting("feed", value, func(error) {})
			f.toggle(then, value)
		}
	})
}

// ended requires that a watcher have a reason to end.
func (f *feedLoad) ended(err error) {
	if f.world.reach(feedTooOld, errors.Is(err, feed.ErrTooOld)); f.lasting && err != nil {
		f.world.failf("a watch of a feed that keeps everything ended: %v", err)
	}
}

// act requires a watch to have exactly the writes that began after it did, and were acknowledged before its end.
func (f *feedLoad) act(c *client, done func()) {
	w := f.world
	if !w.oneIn(3) {
		done()
		return
	}
	f.probes++
	key := w.keyOn(f.probes, pick(w.rand, "account2probe", "probe", "zprobe")+strconv.Itoa(f.probes))
	only, other := wire.Only([]byte(key)), pick(w.rand, w.clients[:workloadClients]...)
	check := func(from feed.Position, written callOutcome) {
		v := other.watch(feed.Options{From: from, Keys: only, UntilNow: true})
		v.ended = func(err error) {
			if f.ended(err); err == nil && (len(v.batches) > 1 || written != unknown && (len(v.batches) == 1) != (written == applied)) {
				w.failf("a watch has %d changes to %s, though the outcome of the only write was %d", len(v.batches), key, written)
			}
			done()
		}
	}
	start := other.watch(feed.Options{Keys: only, UntilNow: true})
	start.ended = func(err error) {
		if f.ended(err); err != nil {
			done()
			return
		}
		c.write(remove(key), remove(w.keyOn(0, "counter-probe"))).then = func(k *call) { check(start.reader.Position(), k.outcome()) }
	}
}

func (f *feedLoad) verify(*client) {
	w := f.world
	for _, c := range f.copies {
		if c.rows != nil {
			w.eventually("a copy from the feed to equal the stores", c.equalsStores)
		}
		if c.stopped = true; c.watcher != nil {
			c.watcher.close()
		}
	}
	for _, h := range f.past {
		w.reach(feedCompared, w.auditor.moments.check(w, h) > 0)
	}
}

// feedCopy is built from the feed alone, after a snapshot or from nothing. Now and then its watcher
// gives way to another, which resumes from some row.
type feedCopy struct {
	*feedLoad
	client  *client
	keys    wire.Range
	watcher *watcher
	stopped bool

	history *history
	values  map[string]string
	// rows has every family if the copy is raw.
	rows *memstore.Store
	last feed.Position
}

func (f *feedLoad) newCopy(keys wire.Range) *feedCopy {
	c := &feedCopy{feedLoad: f, keys: keys, client: f.world.newClient(pick(f.world.rand, 0, 3*f.world.timeout))}
	f.copies = append(f.copies, c)
	return c
}

func (c *feedCopy) fromSnapshot() {
	if c.stopped || c.load.stopped {
		return
	}
	c.load.busy++
	c.client.snapshotForFeed(c.keys, func(pairs map[string]string, at uint64) {
		if c.load.busy--; pairs == nil || at == 0 {
			c.world.after(c.world.timeout, c.fromSnapshot)
		} else {
			c.begin(pairs, at)
		}
	})
}

func (c *feedCopy) begin(pairs map[string]string, at uint64) {
	c.values, c.last = pairs, feed.After(at)
	c.history = &history{raw: c.rows != nil, keys: c.keys, base: contents{}, since: at}
	for key, value := range pairs {
		c.history.base[item{name: key}] = hashPair([]byte(key), []byte(value))
	}
	c.past = append(c.past, c.history)
	c.resume()
}

func (c *feedCopy) resume() {
	w := c.world
	if c.stopped {
		return
	}
	c.watcher = c.client.watch(feed.Options{From: c.last, Raw: c.rows != nil, Keys: c.keys, PageBytes: pick[uint64](w.rand, 0, 1, 300)})
	c.watcher.take = c.take
	c.watcher.ended = func(err error) {
		c.ended(err)
		w.after(w.between(0, 3*w.timeout), c.fromSnapshot)
	}
}

func (c *feedCopy) take(b feed.Batch) {
	w := c.world
	w.reach(feedTransaction, b.Transaction != 0)
	rows, breaks := b.Rows, len(b.Rows) > 0 && w.oneIn(40)
	if breaks {
		rows = rows[:w.rand.IntN(len(rows)+1)]
		w.reach(feedResumed, len(rows) > 0 && len(rows) < len(b.Rows))
	}
	for _, row := range rows {
		if !c.last.Before(row.Next) || row.Next.Time != b.Time {
			w.failf("the feed goes back: %+v follows %+v, in a batch of time %d", row.Next, c.last, b.Time)
		}
		c.last = row.Next
		c.apply(row)
	}
	if breaks {
		c.watcher.close()
		w.after(w.between(0, pick(w.rand, ms, w.timeout, 15*w.timeout)), c.resume)
		return
	}
	if b.Next.Before(c.last) {
		w.failf("the feed goes back: a batch ends at %+v, after %+v", b.Next, c.last)
	}
	if len(rows) > 0 || b.Next.Time > c.last.Time { // otherwise it may have resumed within a batch
		c.audit()
	}
	c.last, c.history.through = b.Next, b.Next.Resolved()
}

func (c *feedCopy) apply(row feed.Row) {
	c.history.rows = append(c.history.rows, row)
	if c.rows != nil {
		var b store.Batch
		b.Add(row.Change)
		c.world.must(c.rows.Write(&b))
	}
	switch key := string(row.Key); {
	case row.Family != store.Keys:
	case !c.keys.Has(row.Key):
		c.world.failf("a watcher of %v is told of %q", c.keys, key)
	case row.Kind == store.Put:
		c.values[key] = string(row.Value)
	case row.Kind == store.Delete:
		delete(c.values, key)
	default:
		maps.DeleteFunc(c.values, func(k, _ string) bool { return k >= key && k < string(row.Value) })
	}
}

// audit requires, after every batch, what the workload's readers require of a snapshot.
func (c *feedCopy) audit() {
	if c.load == nil {
		return
	}
	number := func(key string) int64 {
		n, _ := strconv.ParseInt(c.values[key], 10, 64)
		return n
	}
	watched := func(keys ...string) bool {
		return !slices.ContainsFunc(keys, func(key string) bool { return !c.keys.Has([]byte(key)) })
	}
	var total int64
	for _, account := range c.load.bank.accounts {
		total += number(account)
	}
	if total != 0 && watched(c.load.bank.accounts...) {
		c.world.failf("half of a transfer shows in the feed: the accounts total %d", total)
	}
	if x, y := c.load.causality.x, c.load.causality.y; watched(x, y) && number(y) > number(x) {
		c.world.failf("the feed has an effect before its cause: y is %d, and x %d", number(y), number(x))
	}
}

// equalsStores compares all that a backup would take, chunks too.
func (c *feedCopy) equalsStores() bool {
	w := c.world
	if w.fleet == nil {
		return slices.Equal(w.rowsOf(c.rows, wire.Range{}), w.rowsOf(w.stores()[0].store, wire.Range{}))
	}
	if w.fleet.unrested() != "" {
		return false
	}
	for _, s := range w.fleet.newest().InKeyOrder() {
		keys := wire.Range{From: s.From, To: s.To}
		if !slices.Equal(w.rowsOf(c.rows, keys), w.rowsOf(w.fleet.tenantsOf(s)[0].folder.store, keys)) {
			return false
		}
	}
	return true
}

// rowsOf leaves out the settings. It returns nil if the store has yet to hold the range.
func (w *world) rowsOf(s store.Reader, keys wire.Range) (rows []string) {
	const settingTag = 'o'
	all, err := state.ReadRows(s, keys, nil, 1<<30)
	if err != nil {
		return nil
	}
	rows = []string{"held"}
	for page := (wire.Page{Pairs: all.Pairs}); len(page.Pairs) > 0; {
		if row, value, _ := page.Next(); store.Family(row[0]) != store.Meta || row[1] != settingTag {
			rows = append(rows, fmt.Sprintf("%q %x", row, hashPair(row, value)))
		}
	}
	return rows
}
