package sim

import (
	"cmp"
	"maps"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// item names a key, or a stream's description.
type item struct {
	name   string
	stream bool
}

// contents has a hash of each item's value.
type contents map[item]uint64

// descriptionTag starts the store's key of a stream's description.
const descriptionTag = 'i'

// moment is what a store held of one log at a hybrid time. It comes from the store, not from the feed.
type moment struct {
	time      uint64
	shard     wire.Shard
	log, logs int
	contents  contents
}

func (m *moment) has(name string) bool {
	return m.shard.Owns([]byte(name)) && wire.LogOf([]byte(name), m.logs) == m.log
}

// moments collects them from every batch that any replica writes.
type moments struct {
	seen map[inLog]bool
	list []moment
}

func (ms *moments) observe(s *auditedStore) {
	w := s.process.world
	progress, err := state.ReadProgress(s.Store, s.logs)
	w.must(err)
	times, ok, err := state.FeedTimes(s.Store, &progress)
	w.must(err)
	for log := 0; ok && log < s.logs; log++ {
		at := inLog{s.shard, log, times[log]}
		if ms.seen[at] {
			continue
		}
		m := moment{time: times[log], shard: progress.Shard(), log: log, logs: s.logs, contents: contents{}}
		for key, hash := range s.hashes {
			if hash != 0 && m.has(key) {
				m.contents[item{name: key}] = hash
			}
		}
		w.must(s.Scan(store.Streams, []byte{descriptionTag}, []byte{descriptionTag + 1}, func(key, value []byte) bool {
			if m.has(string(key[1:])) {
				m.contents[item{string(key[1:]), true}] = hashPair(key, value)
			}
			return true
		}))
		ms.seen[at], ms.list = true, append(ms.list, m)
	}
}

// history is a copy's past: what it began with, and all that the feed gave it.
type history struct {
	raw  bool
	keys wire.Range
	base contents
	// It is of the hybrid times from since to through.
	since, through uint64
	rows           []feed.Row
}

func (c contents) apply(change *store.Change) {
	name := item{name: string(change.Key)}
	if change.Family == store.Streams && change.Key[0] == descriptionTag {
		name = item{string(change.Key[1:]), true}
	} else if change.Family != store.Keys {
		return
	}
	switch change.Kind {
	case store.Put:
		c[name] = hashPair(change.Key, change.Value)
	case store.Delete:
		delete(c, name)
	case store.DeleteRange:
		maps.DeleteFunc(c, func(i item, _ uint64) bool { return !i.stream && i.name >= name.name && i.name < string(change.Value) })
	}
}

// check replays a history, and requires it to pass through every moment of its time. It returns their number.
func (ms *moments) check(w *world, h *history) (checked int) {
	slices.SortStableFunc(ms.list, func(a, b moment) int { return cmp.Compare(a.time, b.time) })
	copied, rows := maps.Clone(h.base), h.rows
	for i := range ms.list {
		m := &ms.list[i]
		if m.time < h.since || m.time > h.through {
			continue
		}
		for ; len(rows) > 0 && rows[0].Next.Time <= m.time; rows = rows[1:] {
			copied.apply(&rows[0].Change)
		}
		var wrong []string
		for _, side := range []contents{copied, m.contents} {
			for i := range side {
				if copied[i] != m.contents[i] && m.has(i.name) && h.keys.Has([]byte(i.name)) && (h.raw || !i.stream) {
					wrong = append(wrong, i.name)
				}
			}
		}
		if checked++; len(wrong) > 0 {
			w.failf("a copy from the feed differs from the store: %q in shard %d at %s, having begun at %s", slices.Min(wrong), m.shard.ID, feed.Time(m.time), feed.Time(h.since))
		}
	}
	return checked
}
