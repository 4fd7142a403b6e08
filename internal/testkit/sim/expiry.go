package sim

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/eyewall-io/eyewall/internal/core/cache/holder"
	"github.com/eyewall-io/eyewall/internal/core/clockguard"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	keyExpired    rarePath = "a key is seen to expire"
	clockMisset   rarePath = "a replica leads with its clock a year off"
	mortalsCached rarePath = "a cache serves a key that has a deadline"

	year    = 365 * 24 * time.Hour
	forever = time.Duration(math.MaxInt64)
)

// mortals checks keys with deadlines. Their histories must be linearizable, with an expiry as a delete that
// takes effect by itself, once, and near its time. A causal read must not show a client what it has seen go.
type mortals struct {
	world  *world
	groups []*mortalGroup
	// written numbers the values, a thousand apart to leave room for increments.
	written int
	// expiring has the values that were put with a time to live.
	expiring map[int]bool
	// cached says that there are caches, and misset is how far one replica's clock is set, at times.
	cached bool
	misset time.Duration
}

type mortalGroup struct {
	keys            [groupKeys]string
	prefix          string
	history         []porcupine.Operation
	calls, unknowns int
	sightings       map[*client][]sighting
}

type sighting struct {
	key, value   int
	began, ended time.Duration
}

// mortal is a key in the model. Its deadline, in true time, is between early and late.
type mortal struct {
	value       int
	early, late time.Duration
}

type deedKind int

const (
	deedRead deedKind = iota
	deedPut
	deedAcquire // a put if absent
	deedDelete
	deedExpire
	deedIncrement // if present
)

// deed does the same to each of some keys, and at times reads them first.
type deed struct {
	kind  deedKind
	keys  [groupKeys]bool
	reads bool
	value int
	// ttl is 0 for none.
	ttl time.Duration

	// The rest is known when it has ended.
	began, ended time.Duration
	unknown      bool
	saw          values
}

// mortalModel allows a deadline to be off by so much.
func mortalModel(early, late time.Duration) porcupine.Model {
	return porcupine.Model{
		Init: func() any { return [groupKeys]mortal{} },
		Step: func(state, input, _ any) (bool, any) {
			s, d := state.([groupKeys]mortal), input.(*deed)
			for i := range s {
				if d.keys[i] && !d.step(&s[i], d.saw[i], early, late) {
					return false, state
				}
			}
			return true, s
		},
	}
}

func (d *deed) step(m *mortal, saw int, early, late time.Duration) bool {
	switch {
	case d.unknown && d.kind == deedAcquire && m.early != forever:
		*m = mortal{} // if it has not expired, the call can be put last instead
	case d.unknown || !d.reads:
	case saw == 0 && m.value != 0 && d.ended >= m.early:
		*m = mortal{}
	case saw != m.value || saw != 0 && d.began > m.late:
		return false
	}
	life := mortal{d.value, forever, forever}
	if d.ttl != 0 {
		if life.early = d.began + d.ttl - early; !d.unknown && late != forever {
			life.late = d.ended + d.ttl + late
		}
	}
	switch {
	case d.kind == deedPut, d.kind == deedAcquire && m.value == 0:
		*m = life
	case d.kind == deedDelete:
		*m = mortal{}
	case d.kind == deedExpire && m.value != 0:
		m.early, m.late = life.early, life.late
	case d.kind == deedIncrement && m.value != 0:
		m.value++
	}
	return true
}

// addMortals also sets one replica's clock a year off now and then, in some runs where others can outvote it.
func (l *workload) addMortals() {
	w := l.world
	w.note("there are keys with deadlines")
	l.mortals = &mortals{world: w, expiring: map[int]bool{}}
	l.activities = append(l.activities, l.mortals)
	if w.shape.replicas < 3 || w.oneIn(2) {
		return
	}
	r := pick(w.rand, w.replicas...)
	l.mortals.misset = pick(w.rand, year, year, -year)
	var toggle func()
	toggle = func() {
		// A new cluster has no time of its own yet, by which to tell which of two clocks is slow.
		if l.mortals.misset > 0 || l.mortals.written > 0 && slices.ContainsFunc(l.mortals.groups[0].history, answered) {
			r.misset = pick(w.rand, 0, l.mortals.misset, l.mortals.misset, l.mortals.misset)
			r.note("its clock is set %v ahead", r.misset)
		}
		w.reach(clockMisset, r.misset != 0 && r.leadsAnything())
		if !l.stopped {
			w.after(w.between(0, 6*w.timeout), toggle)
		}
	}
	toggle()
}

func answered(op porcupine.Operation) bool { return op.Return != math.MaxInt64 }

func (r *replica) leadsAnything() bool {
	if r.world.fleet == nil {
		return r.serving()
	}
	return slices.ContainsFunc(r.world.fleet.runs(), func(run *hostRun) bool {
		return run.replica == r && slices.ContainsFunc(run.all(), func(t *tenant) bool { return t.state == running && t.engine.Serving() })
	})
}

func (m *mortals) group() *mortalGroup {
	if n := len(m.groups); n == 0 || m.groups[n-1].calls >= groupCalls || m.groups[n-1].unknowns >= groupUnknowns {
		g := &mortalGroup{prefix: fmt.Sprintf("mortal%d/", n), sightings: map[*client][]sighting{}}
		for i := range g.keys {
			g.keys[i] = m.world.keyOn(i+n, g.prefix+strconv.Itoa(i))
		}
		m.groups = append(m.groups, g)
	}
	return m.groups[len(m.groups)-1]
}

func (m *mortals) act(c *client, done func()) {
	w, g := m.world, m.group()
	d := &deed{reads: true, ttl: pick(w.rand, 0, time.Hour, ms, w.timeout/5, w.timeout, w.timeout, 3*w.timeout, 8*w.timeout)}
	d.keys[w.rand.IntN(groupKeys)] = true
	if w.oneIn(2) {
		d.keys = [groupKeys]bool{true, true, true}
	}
	d.kind = pick(w.rand, deedRead, deedRead, deedRead, deedRead, deedRead, deedPut, deedPut, deedPut, deedAcquire, deedDelete, deedExpire, deedExpire, deedIncrement)
	switch d.kind {
	case deedRead:
		g.calls++
		pick(w.rand, m.get, m.get, m.get, m.getCausally, m.scan, m.getAtSnapshot)(c, g, d, done)
		return
	case deedPut, deedDelete:
		d.reads = w.oneIn(2)
	case deedAcquire, deedIncrement, deedExpire:
		// With several keys, a call whose outcome is unknown could have found any of them gone.
		d.keys = [groupKeys]bool{}
		d.keys[w.rand.IntN(groupKeys)] = true
	}
	m.written += 1000
	d.value, m.expiring[m.written] = m.written, d.ttl != 0
	g.calls++
	c.write(append(g.gets(d), g.changes(d)...)...).then = func(k *call) { m.record(c, g, d, k, done) }
}

func (g *mortalGroup) gets(d *deed) (ops []wire.Op) {
	for i, key := range g.keys {
		if d.keys[i] && d.reads {
			ops = append(ops, get(key))
		}
	}
	return ops
}

func (g *mortalGroup) changes(d *deed) (ops []wire.Op) {
	if d.kind == deedDelete && d.keys == [groupKeys]bool{true, true, true} {
		return []wire.Op{{Code: wire.OpDeleteRange, Key: []byte(g.prefix), Value: []byte(g.prefix + "~")}}
	}
	for i, key := range g.keys {
		switch {
		case !d.keys[i]:
		case d.kind == deedPut:
			ops = append(ops, putFor(key, strconv.Itoa(d.value), d.ttl))
		case d.kind == deedAcquire:
			ops = append(ops, wire.Op{Code: wire.OpAbsent, Key: []byte(key)}, putFor(key, strconv.Itoa(d.value), d.ttl))
		case d.kind == deedDelete:
			ops = append(ops, remove(key))
		case d.kind == deedExpire:
			ops = append(ops, expire(key, d.ttl))
		case d.kind == deedIncrement:
			ops = append(ops, wire.Op{Code: wire.OpPresent, Key: []byte(key)}, increment(key, 1))
		}
	}
	return ops
}

// putFor is a plain put if ttl is 0, and expire then removes the deadline.
func putFor(key, value string, ttl time.Duration) wire.Op {
	op := put(key, value)
	if ttl != 0 {
		op.Code, op.Millis = wire.OpPutExpiring, uint64(ttl.Milliseconds())
	}
	return op
}

func expire(key string, ttl time.Duration) wire.Op {
	return wire.Op{Code: wire.OpExpire, Key: []byte(key), Millis: uint64(ttl.Milliseconds())}
}

func (m *mortals) get(c *client, g *mortalGroup, d *deed, done func()) {
	then := func(k *call) { m.record(c, g, d, k, done) }
	if ops := g.gets(d); len(ops) == 1 {
		c.readAnywhere(ops[0]).then = then
	} else {
		c.getMany(ops...).then = then
	}
}

func (m *mortals) getAtSnapshot(c *client, g *mortalGroup, d *deed, done func()) {
	c.write(wire.Op{Code: wire.OpSnapshot, Millis: 200}).then = func(taken *call) {
		if taken.outcome() != applied {
			done()
			return
		}
		c.read(taken.snapshot(), g.gets(d)...).then = func(k *call) {
			k.began, k.ended = taken.began, taken.ended
			m.record(c, g, d, k, done)
		}
	}
}

// scan reads one page, which ends where its shard does.
func (m *mortals) scan(c *client, g *mortalGroup, d *deed, done func()) {
	w := m.world
	op := wire.Op{Code: wire.OpScan, Key: []byte(g.prefix), Value: []byte(g.prefix + "~"), Count: pick[uint64](w.rand, 0, 1)}
	c.read(linearizable, op).then = func(k *call) {
		if k.outcome() != applied || k.results[0].Outcome == wire.Locked {
			done()
			return
		}
		page, err := wire.ParsePage(k.results[0].Data)
		w.must(err)
		found := map[string]wire.Result{}
		for key, value, ok := page.Next(); ok; key, value, ok = page.Next() {
			found[string(key)] = wire.Result{Outcome: wire.Found, Data: value}
		}
		k.results = nil
		for i, key := range g.keys {
			if result, ok := found[key]; ok {
				d.keys[i], k.results = true, append(k.results, result)
			} else if d.keys[i] = len(page.Resume) == 0 || key < string(page.Resume); d.keys[i] {
				k.results = append(k.results, wire.Result{Outcome: wire.Missing})
			}
		}
		m.record(c, g, d, k, done)
	}
}

func (m *mortals) getCausally(c *client, g *mortalGroup, _ *deed, done func()) {
	key := m.world.rand.IntN(groupKeys)
	c.read(m.world.anyRead(), get(g.keys[key])).then = func(k *call) {
		if k.outcome() == applied {
			m.sight(c, g, sighting{key, int(m.world.number(k.results[0])), k.began, k.ended})
		}
		done()
	}
}

// sight fails if a client saw the value, then saw its key absent, and only then began this read.
func (m *mortals) sight(c *client, g *mortalGroup, now sighting) {
	all := g.sightings[c]
	for _, gone := range all {
		if gone.key == now.key && gone.value == 0 && now.value != 0 && gone.ended < now.began &&
			slices.ContainsFunc(all, func(s sighting) bool { return s.key == now.key && s.value == now.value && s.ended < gone.began }) {
			m.world.failf("an expired key is seen again: %s holds %d, though it was absent at %v", g.keys[now.key], now.value, gone.ended)
		}
	}
	g.sightings[c] = append(all, now)
}

func (m *mortals) record(c *client, g *mortalGroup, d *deed, k *call, done func()) {
	defer done()
	d.began, d.ended = k.began, k.ended
	switch outcome := k.outcome(); {
	case outcome == unknown && d.kind != deedRead:
		d.unknown, d.ended = true, forever
		g.unknowns++
	case outcome != applied:
		return
	case d.reads:
		results := k.results
		for i := range g.keys {
			if d.keys[i] {
				d.saw[i], results = int(m.world.number(results[0])), results[1:]
				m.sight(c, g, sighting{i, d.saw[i], k.began, k.ended})
			}
		}
	}
	g.history = append(g.history, porcupine.Operation{Input: d, Call: int64(d.began), Return: int64(d.ended)})
}

// probe adds what a cache would serve to the history.
func (m *mortals) probe(h *cache) {
	w, g := m.world, m.group()
	for i, key := range g.keys {
		if result, ok := h.hit(key); ok {
			d := &deed{reads: true, began: w.now + 1, ended: w.now + 1}
			d.keys[i], d.saw[i] = true, int(w.number(result))
			g.history = append(g.history, porcupine.Operation{Input: d, Call: int64(d.began), Return: int64(d.ended)})
			w.reach(mortalsCached, m.expiring[d.saw[i]])
		}
	}
}

// slack returns how early and how late a key may expire, by the true time. With true clocks it is exact.
func (m *mortals) slack() (early, late time.Duration) {
	w := m.world
	if early = 2 * w.maxSkew; m.cached {
		early += scale(w.now, 2*holder.MaxDrift)
	}
	if early != 0 || m.misset != 0 {
		early += clockguard.Margin + w.timeout // a clock is read with an error
	}
	if m.cached || m.misset < 0 {
		return early, forever // leases hold expiry up, and a follower may have only its own clock to go by
	}
	return early, 2*early + ms
}

func (m *mortals) verify(c *client) {
	w := m.world
	for _, g := range m.groups {
		d := &deed{reads: true, keys: [groupKeys]bool{true, true, true}}
		k := c.getMany(g.gets(d)...)
		k.wait()
		m.record(c, g, d, k, func() {})
		if result := porcupine.CheckOperationsTimeout(mortalModel(m.slack()), g.history, time.Minute); result != porcupine.Ok {
			for _, op := range g.history {
				w.note("%+v", *op.Input.(*deed))
			}
			w.failf("the history of %s has a key that went early, stayed late or is seen again: %v", g.prefix, result)
		}
		// It fails without expiry only if some key did expire.
		w.reach(keyExpired, !w.reached[keyExpired] && !porcupine.CheckOperations(mortalModel(-year, forever), g.history))
	}
}
