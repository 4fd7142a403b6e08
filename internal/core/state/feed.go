package state

import (
	"fmt"
	"time"

	feed "github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The feed's records are in the Streams family, whose large values are written only once:
//
//	'F' | log u8 | time u64 | transaction u64 | end u64     count varint | rows
//
// That is one piece of a record. As with chunks, its key has the number after its last row.
const tagPiece = 'F'

func pieceKey(dst []byte, log int, time, transaction, end uint64) []byte {
	return be.AppendUint64(be.AppendUint64(be.AppendUint64(append(dst, tagPiece, byte(log)), time), transaction), end)
}

var (
	feedKey = []byte{tagFeed}
	// feedStream stands for the feed among the changed streams. No real stream has an empty name.
	feedStream = []byte{}
)

// feedProgress is how far the feed has come. It is stored in every batch while the feed is on, and
// kept when that is turned off, so that its times never go back.
//
//	on u8 | reshaped, keep varints | times, floors, lasts, firsts    each a wire.Vector
//
// The times are the logs' hybrid times, until the cluster is split and Progress has them.
type feedProgress struct {
	on bool
	// reshaped is the time of the latest handoff.
	reshaped uint64
	// keep copies the setting, which spares each query the reading of them all.
	keep time.Duration
	// A log has all its records from its floor on. If its last is not below that, it has some, and
	// none is older than its first. A handoff counts as a record of log 0.
	floors, lasts, firsts wire.Vector
}

func (f *feedProgress) append(dst []byte, times *wire.Vector) []byte {
	var on uint64
	if f.on {
		on = 1
	}
	return f.firsts.Append(f.lasts.Append(f.floors.Append(times.Append(wire.AppendVarints(dst, on, f.reshaped, uint64(f.keep))))))
}

func readFeedProgress(r store.Reader) (f feedProgress, times wire.Vector, _ bool, _ error) {
	value, found, err := get(r, store.Meta, feedKey)
	if err != nil {
		return f, times, false, fmt.Errorf("reading the feed's progress: %w", err)
	} else if !found {
		return f, times, false, nil
	}
	d := wire.NewDecoder(value)
	f.on, f.reshaped, f.keep, times = d.Varint() != 0, d.Varint(), time.Duration(d.Varint()), d.Vector()
	if f.floors, f.lasts, f.firsts = d.Vector(), d.Vector(), d.Vector(); d.Err() != nil {
		return f, times, true, malformed("progress of the feed")
	}
	return f, times, true, nil
}

func (f *feedProgress) holds(log int) bool { return f.lasts[log] != 0 && f.lasts[log] >= f.floors[log] }

// wrote notes a record at a time that is not below the log's floor.
func (f *feedProgress) wrote(log int, time uint64) {
	if !f.holds(log) || time < f.firsts[log] {
		f.firsts[log] = time
	}
	f.lasts[log] = max(f.lasts[log], time)
}

// feedState is the feed's part of a State.
type feedState struct {
	feedProgress
	// unsaved says that the open batch must store the progress.
	unsaved bool
	recorder
}

func (s *State) loadFeed() error {
	progress, times, _, err := readFeedProgress(s.cfg.Store)
	// A store that was restored has the setting, and no past.
	s.feed.feedProgress, s.feed.on = progress, s.settings.Feed() != 0
	if !s.progress.sharded() {
		s.progress.times = times
	}
	return err
}

// beginFeed starts an entry, which has its time. Any entry may move the resolved time, and so wakes the readers.
func (s *State) beginFeed() {
	if s.feed.from = s.batch.Mark(); !s.feed.unsaved {
		s.feed.unsaved, s.streams.dirtyNames = true, append(s.streams.dirtyNames, feedStream)
	}
}

func (s *State) saveFeed() {
	if s.feed.unsaved {
		var times wire.Vector
		if !s.progress.sharded() {
			times = s.progress.times
		}
		s.feed.keep = s.settings.Feed()
		s.value = s.feed.append(s.value[:0], &times)
		s.batch.Put(store.Meta, feedKey, s.value)
		s.feed.unsaved = false
	}
}

// setFeed follows a change of the settings, which is a cut.
func (s *State) setFeed(changed string) {
	if changed == settings.Feed {
		s.settings = s.settings.CountFeedChange()
	}
	change := s.settings.FeedChange()
	if changed != settings.Feed && changed != change.Name {
		return
	}
	s.batch.Put(store.Meta, settingKey(change.Name), []byte(change.Value)) // what was logged may be out of date
	switch on := s.settings.Feed() != 0; {
	case on == s.feed.on:
		return
	case on:
		s.tick()
		s.feed.on = true
	default:
		s.batch.DeleteRange(store.Streams, []byte{tagPiece}, []byte{tagPiece + 1})
		s.feed.on = false
	}
	for log := range s.logs {
		s.feed.floors[log] = s.now() + 1
	}
	s.beginFeed()
}

// forgetFeed deletes the records, and all that leads to those of other shards.
func forgetFeed(b *store.Batch) {
	b.DeleteRange(store.Streams, []byte{tagPiece}, []byte{tagPiece + 1})
	deleteTags(b, tagFeed, tagNeighbour)
}

// unordered reports whether an entry's changes must wait. Without the leader's stamp, they might get an
// earlier time than a change in another log that has been acknowledged.
func (s *State) unordered(codes wire.CodeSet) bool {
	return s.feed.on && len(s.logs) > 1 && s.logs[s.entry.log].stamp == 0 && !codes.Harmless()
}

// Records are trimmed in steps, of a sixteenth of the time that they are kept or a minute.
const trimSteps, longestTrimStep = 16, time.Minute

// FeedDue returns the Unix millisecond from which an entry of a log would trim the feed.
func (s *State) FeedDue(log int) uint64 {
	if !s.feed.on || !s.feed.holds(log) {
		return Never
	}
	keep := s.settings.Feed()
	return s.feed.firsts[log]/uint64(time.Millisecond) + uint64((keep + min(keep/trimSteps, longestTrimStep)).Milliseconds())
}

// finishFeed ends an entry.
func (s *State) finishFeed() {
	s.capture()
	s.closeRecord()
	for rest := s.entry.logs; rest != 0; rest &= rest - 1 {
		// Age goes by the clock, since a client can push the hybrid time ahead.
		log := rest.Home()
		if clock := min(s.progress.logs[log].clock, latestClock); clock >= s.FeedDue(log) {
			s.trimFeed(log, clock*uint64(time.Millisecond)-uint64(s.settings.Feed()))
		}
	}
}

// trimFeed deletes a log's records below a time. The floor passes only those that there were, so a
// reader that has missed nothing may come back at any time.
func (s *State) trimFeed(log int, below uint64) {
	f := &s.feed
	below = min(below, f.lasts[log]+1)
	s.batch.DeleteRange(store.Streams, pieceKey(nil, log, f.floors[log], 0, 0), pieceKey(nil, log, below, 0, 0))
	f.floors[log], f.firsts[log] = below, below
}

func neighbourKey(shard uint16) []byte { return be.AppendUint16([]byte{tagNeighbour}, shard) }

// noteHandoff tells readers of a range that has just gone to another shard, or come from one. That is
// noted while the feed is off too, since the other shard may already have it on.
func (s *State) noteHandoff(n feed.Neighbour) {
	if old, ok := s.neighbours[n.Shard]; ok {
		n.Generation, n.Time, n.Range = max(n.Generation, old.Generation), max(n.Time, old.Time), hull(n.Range, old.Range)
	}
	s.neighbours[n.Shard] = n
	s.batch.Put(store.Meta, neighbourKey(n.Shard), n.Append(nil))
	if s.feed.reshaped, s.feed.unsaved = s.now(), true; s.feed.on {
		s.feed.wrote(0, s.now())
	}
}

func hull(a, b wire.Range) wire.Range {
	if string(b.From) < string(a.From) {
		a.From = b.From
	}
	if len(a.To) > 0 && b.EndsAfter(a.To) {
		a.To = b.To
	}
	return a
}

func (s *State) loadNeighbours() error {
	s.neighbours = map[uint16]feed.Neighbour{}
	return scanNeighbours(s.cfg.Store, func(n feed.Neighbour) { s.neighbours[n.Shard] = n })
}

func scanNeighbours(r store.Reader, visit func(feed.Neighbour)) error {
	return scanMeta(r, []byte{tagNeighbour}, "neighbouring shard", func(_, value []byte) bool {
		d := wire.NewDecoder(value)
		visit(feed.ReadNeighbour(&d))
		return d.Err() == nil
	})
}

// inheritFeed gives a shard that is split off no records, and word of the parent that has the earlier ones.
func inheritFeed(b *store.Batch, h *wire.Handoff, on bool) {
	forgetFeed(b)
	n := feed.Neighbour{Shard: h.Legacy.Giver, Generation: h.Generation, Time: h.Legacy.Time, Range: h.Range}
	b.Put(store.Meta, neighbourKey(n.Shard), n.Append(nil))
	f := feedProgress{on: on, reshaped: n.Time}
	b.Put(store.Meta, feedKey, f.append(nil, &wire.Vector{}))
}

// FeedStats describes the feed's records.
type FeedStats struct {
	// Rows and Bytes count what has been written since Open.
	Rows, Bytes uint64
	// Oldest is a hybrid time at or before every record that is kept, or 0 if there is none.
	Oldest uint64
}

func (f *feedState) stats(logs int) FeedStats {
	stats := f.written
	for log := range logs {
		if f.on && f.holds(log) && (stats.Oldest == 0 || f.firsts[log] < stats.Oldest) {
			stats.Oldest = f.firsts[log]
		}
	}
	return stats
}
