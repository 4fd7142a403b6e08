package flashlog

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/cryptotest"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/internal/testkit/simdisk"
	"github.com/eyewall-io/eyewall/nvm"
)

const testLogs = 2

// state is what each log should hold, ignoring trims. A record's Commit is
// unique, and seeds its payload.
type state [testLogs][]flash.Record

func payloadOf(r flash.Record) []byte {
	p := make([]byte, r.Size)
	if r.Commit%4 != 0 { // zeros are what a torn write is most easily mistaken for
		var seed [32]byte
		le.PutUint64(seed[:], r.Commit)
		_, _ = rand.NewChaCha8(seed).Read(p)
	}
	return p
}

func newRecord(log int, index, term, serial uint64, size int) (flash.Record, []nvm.Span) {
	r := flash.Record{Log: log, Index: index, Term: term, Commit: serial, Size: uint32(size), Flags: uint8(serial % 7 / 6)}
	p := payloadOf(r)
	r.Sum = host.Checksum(0, p)
	return r, []nvm.Span{{Data: p[:size/3]}, {Data: p[size/3:]}}
}

// model drives a flashlog and remembers every state that a crash may leave.
type model struct {
	cfg   flash.Config
	disk  *simdisk.Disk
	queue *host.Queue
	log   flash.Log

	history            []version // the first is durable
	through            []uint64
	term               uint64
	serial             uint64
	flipped, destroyed bool
	damaged            []flash.Record
}

type version struct {
	state
	ticket uint64
}

func (m *model) now() state { return m.history[len(m.history)-1].state }

func (m *model) last(log int) uint64 {
	if records := m.now()[log]; len(records) > 0 {
		return max(records[len(records)-1].Index, m.through[log])
	}
	return m.through[log]
}

func (m *model) append(t *rapid.T) {
	log := rapid.IntRange(0, testLogs-1).Draw(t, "log")
	size := rapid.OneOf(rapid.IntRange(0, 100), rapid.Just(3000), rapid.IntRange(0, 20000),
		rapid.SampledFrom([]int{1, 1, 1, 1, 1, 1, maxPart - 1, maxPart, maxPart + 1, 2 * maxPart})).Draw(t, "size")
	index := m.last(log) + 1
	if back := rapid.Uint64Range(0, 20).Draw(t, "back"); back > 16 {
		index, m.term = max(index-min(index, back-16), m.through[log]+1), m.term+1
	}
	for range rapid.IntRange(1, 1+20000/(size+2000)).Draw(t, "count") {
		m.serial++
		r, spans := newRecord(log, index, m.term, m.serial, size)
		ticket, ok := m.log.Append(r, spans)
		if !ok {
			return
		}
		s := m.now()
		s[log] = append(slices.DeleteFunc(slices.Clone(s[log]), func(old flash.Record) bool { return old.Index >= index }), r)
		if n := len(s[log]); n > 1 && s[log][n-2].Index != index-1 {
			s[log] = s[log][n-1:]
		}
		m.history = append(m.history, version{s, ticket})
		index++
	}
}

func (m *model) reset(t *rapid.T) {
	log := rapid.IntRange(0, testLogs-1).Draw(t, "log")
	if ticket, ok := m.log.Reset(log); ok {
		s := m.now()
		s[log] = nil
		m.history = append(m.history, version{s, ticket})
		m.term++ // Raft never gives one index and term to two payloads
	}
}

func (m *model) mend(t *rapid.T) {
	if records := slices.Concat(m.now()[0], m.now()[1]); len(records) > 0 {
		r := rapid.SampledFrom(records).Draw(t, "record")
		m.log.Mend(r, payloadOf(r))
	}
}

func (m *model) trim(t *rapid.T) {
	for log := range m.through {
		m.through[log] = max(m.through[log], m.last(log)-min(m.last(log), rapid.Uint64Range(0, 3).Draw(t, "behind")))
	}
	m.log.Trim(m.through, rapid.SampledFrom([]int64{0, 1, 100 << 10}).Draw(t, "keep"))
}

func (m *model) run(t *rapid.T) {
	for range rapid.IntRange(1, 4).Draw(t, "jobs") {
		if m.queue.Len() > 0 {
			m.queue.Run(rapid.IntRange(0, m.queue.Len()-1).Draw(t, "job"))
		}
	}
}

func (m *model) acknowledge() {
	for len(m.history) > 1 && m.history[1].ticket <= m.log.Durable() {
		m.history = m.history[1:]
	}
}

// crash stops the flashlog, lets more crashes interrupt recovery, and checks
// that what comes back is a state that it was in since its last acknowledgement.
func (m *model) crash(t *rapid.T) {
	m.acknowledge()
	if m.disk.Down() || rapid.Bool().Draw(t, "power") {
		m.disk.PowerCut()
	} else {
		m.disk.Kill()
	}
	// One flip per run: two could fairly destroy both copies of a header.
	if !m.flipped && rapid.IntRange(0, 3).Draw(t, "flip") == 0 {
		m.disk.FlipRandom("")
		m.flipped = true
	}
	var found flash.Recovery
	for m.log = nil; m.log == nil; {
		m.queue = new(host.Queue)
		m.cfg.Runner = m.queue
		m.disk.CutAfter(rapid.IntRange(0, 12).Draw(t, "cut in recovery"))
		var err error
		if m.log, found, err = Open(m.cfg); errors.Is(err, simdisk.ErrPowerCut) {
			m.disk.PowerCut()
		} else if err != nil {
			t.Fatal(err)
		}
	}
	if found.Lost || len(found.Damaged) > 1 && !m.destroyed || len(found.Damaged) > 0 && !m.flipped {
		t.Fatalf("recovery reports %+v", found)
	}
	have := contents(m.log)
	if !slices.ContainsFunc(m.history, func(v version) bool { return m.covers(have, v.state) }) {
		t.Fatalf("recovered %v, which is none of %v", have, m.history)
	}
	m.history, m.damaged = []version{{state: have}}, found.Damaged
	flagged := slices.DeleteFunc(slices.Concat(m.now()[0], m.now()[1]), func(r flash.Record) bool { return r.Flags == 0 })
	if !slices.Equal(found.Flagged, flagged) {
		t.Fatalf("flagged %v, want %v", found.Flagged, flagged)
	}
	m.readAll(t)
	m.term++
}

// destroy removes a file or blanks some pages of a sealed flashlog. Recovery must
// own up to whatever that costs, once, and the flashlog must go on working.
func (m *model) destroy(t *rapid.T) {
	if m.crash(t); rapid.IntRange(0, 2).Draw(t, "really") > 0 {
		return
	}
	m.disk.CutAfter(0)
	if err := m.log.Close(); err != nil {
		t.Fatal(err)
	}
	paths := m.disk.Paths("")
	path := rapid.SampledFrom(paths).Draw(t, "file")
	if data := m.disk.Bytes(path); len(data) > 0 && (len(m.log.(*flashLog).files) == 1 || rapid.Bool().Draw(t, "page")) {
		clear(data[rapid.IntRange(0, min(len(data)/pageSize-1, 12)).Draw(t, "at")*pageSize:][:pageSize])
		m.disk.SetBytes(path, data)
	} else {
		m.disk.Wipe(path)
	}
	var found flash.Recovery
	var err error
	if m.log, found, err = Open(m.cfg); err != nil {
		t.Fatal(err)
	}
	// What was destroyed may be the only word of a trim, whose records then come back.
	have := contents(m.log)
	for log, want := range m.now() {
		for len(have[log]) > len(want) && have[log][0].Index <= m.through[log] {
			have[log] = have[log][1:]
		}
	}
	if !found.Lost && !m.covers(have, m.now()) {
		t.Fatalf("no loss is reported, yet %v became %v", m.now(), contents(m.log))
	}
	m.history, m.damaged = []version{{state: contents(m.log)}}, found.Damaged
	m.flipped, m.destroyed = true, true
	m.readAll(t)
	m.sync(t)
}

func contents(l flash.Log) (s state) {
	for log := range s {
		first, last := l.Bounds(log)
		for i := first; i <= last && last > 0; i++ {
			r, _ := l.Lookup(log, i)
			s[log] = append(s[log], r)
		}
	}
	return s
}

func (m *model) holds(s state) bool { return m.covers(contents(m.log), s) }

// covers reports whether found is s, less a prefix that may be trimmed.
func (m *model) covers(found, s state) bool {
	for log, have := range found {
		trimmed := len(s[log]) - len(have)
		if trimmed < 0 || !slices.Equal(s[log][trimmed:], have) || trimmed > 0 && s[log][trimmed-1].Index > m.through[log] {
			return false
		}
	}
	return true
}

func (m *model) readAll(t *rapid.T) {
	for _, records := range contents(m.log) {
		for _, want := range records {
			r, payload, err := m.log.Read(want.Log, want.Index)
			switch {
			case errors.Is(err, simdisk.ErrPowerCut):
			case errors.Is(err, host.ErrDamaged) && slices.Contains(m.damaged, want):
			case err != nil || r != want || !bytes.Equal(payload, payloadOf(want)):
				t.Fatalf("read of %+v gave %+v, %v", want, r, err)
			}
		}
	}
}

func (m *model) scrub(t *rapid.T) {
	damaged, _, err := m.log.Scrub(nil)
	if errors.Is(err, host.ErrDamaged) || slices.ContainsFunc(damaged, func(r flash.Record) bool { return !slices.Contains(m.damaged, r) }) {
		t.Fatalf("scrub found %v, %v; recovery found %v", damaged, err, m.damaged)
	}
}

func (m *model) check(t *rapid.T) {
	if m.disk.Down() || m.log.Err() != nil {
		m.crash(t)
	}
	if m.acknowledge(); !m.holds(m.now()) {
		t.Fatalf("holds %v, want %v", contents(m.log), m.now())
	}
}

func (m *model) sync(t *rapid.T) {
	if err := m.log.Sync(); err == nil {
		if m.acknowledge(); len(m.history) > 1 {
			t.Fatalf("ticket %d is not durable after Sync", m.history[1].ticket)
		}
	}
}

func TestCrashesAndFlipsLoseNothingAcknowledged(t *testing.T) {
	seedStamps := func(seed uint64) { cryptotest.SetGlobalRandom(t, seed) }
	rapid.Check(t, func(t *rapid.T) {
		seed := rapid.Uint64().Draw(t, "seed")
		seedStamps(seed)
		m := &model{disk: simdisk.New(seed), history: []version{{}}, through: make([]uint64, testLogs)}
		m.cfg = flash.Config{FS: m.disk, Dir: "/flashlog", Cluster: 7, Replica: 1, Logs: testLogs,
			FileSize: rapid.SampledFrom([]int64{32 << 10, 64 << 10, 320 << 10}).Draw(t, "file size")}
		if err := Create(m.cfg); err != nil {
			t.Fatal(err)
		}
		m.crash(t)
		actions := map[string]func(*rapid.T){
			"append": m.append, "reset": m.reset, "mend": m.mend, "trim": m.trim, "run": m.run,
			"crash": m.crash, "destroy": m.destroy, "sync": m.sync, "scrub": m.scrub, "read": m.readAll,
			"write": func(t *rapid.T) { m.append(t); m.log.Submit() },
			"burst": func(t *rapid.T) { m.append(t); m.log.Submit(); m.run(t) },
			"seal":  func(*rapid.T) { m.log.Seal() },
			"cut":   func(t *rapid.T) { m.disk.CutAfter(rapid.IntRange(1, 6).Draw(t, "steps")) },
			"fail":  func(t *rapid.T) { m.disk.FailAfter(rapid.IntRange(1, 6).Draw(t, "steps")) },
			"":      m.check,
		}
		for range 3 {
			t.Repeat(actions)
		}
		m.crash(t)
	})
}
