package flashlog

import (
	"cmp"
	"slices"

	"github.com/eyewall-io/eyewall/internal/flash"
)

// gap is a run of acknowledged segments that cannot be read. It is named by the
// segments on either side; before is 0 at the log's start. A segment whose
// items are unreadable is a gap with its own number on both sides.
type gap struct{ before, after uint64 }

// link is a segment that recovery accepts, with the gap just before it, if any.
type link struct {
	*scanned
	gap gap
}

// chain is the segments that recovery accepts, oldest first. Each names its predecessor.
type chain struct {
	links []link
	// newest is the segment with the highest number, whether it was accepted or not.
	newest *scanned
	// fallback is the watermark that would be left if the newest were destroyed.
	fallback uint64
	// oldest is the lowest segment number that has not been trimmed.
	oldest uint64
	// cutShort says that acknowledged segments are missing from the end.
	cutShort bool
}

// follow decides which segments count, that is, which are accepted. The newest segment's
// watermark is the last segment that was durable when it was written. One up to there may
// have been acknowledged, so its absence is a loss. A later one may have been torn by a crash.
//
//	place             state                       verdict
//	below oldest      any                         trimmed
//	up to watermark   readable                    counts; a payload that fails its sum is damaged
//	up to watermark   missing or unreadable       lost
//	up to watermark   skipped by its successor    the torn tail of an earlier crash
//	above watermark   whole, predecessor counts   counts, as above
//	above watermark   anything else               the torn tail
func follow(all []*scanned) (c chain) {
	if len(all) == 0 {
		return chain{cutShort: true}
	}
	slices.SortStableFunc(all, func(a, b *scanned) int { return cmp.Compare(a.number, b.number) })
	// find returns the position of the highest segment at or below a number, or -1.
	find := func(number uint64) int {
		i, ok := slices.BinarySearchFunc(all, number, func(s *scanned, n uint64) int { return cmp.Compare(s.number, n) })
		if ok {
			return i
		}
		return i - 1
	}
	c.newest = all[len(all)-1]
	if len(all) > 1 {
		c.fallback = all[len(all)-2].durable
	}

	// Where two segments follow one, the later was written after a recovery
	// had dropped the earlier.
	successors := map[uint64]uint64{}
	end := c.newest.durable
	for _, s := range all[find(end)+1:] {
		if s.whole {
			successors[s.previous] = s.number
		}
	}
	for successors[end] != 0 {
		end = successors[end]
	}
	i := find(end)
	if c.cutShort = i < 0 || all[i].number != end; c.cutShort {
		c.oldest = c.newest.oldest
	} else {
		c.oldest = all[i].oldest
	}

	// Walk back from the end. A predecessor that is missing, and was not trimmed, is a gap.
	for i >= 0 && all[i].number >= c.oldest {
		l := link{scanned: all[i]}
		if i = find(l.previous); l.previous >= c.oldest && (i < 0 || all[i].number != l.previous) {
			l.gap.after = l.number
			if i >= 0 && all[i].number >= c.oldest {
				l.gap.before = all[i].number
			}
		}
		c.links = append(c.links, l)
	}
	slices.Reverse(c.links)
	return c
}

// replay rebuilds a catalog from a chain.
type replay struct {
	*catalog
	oldest uint64
	// gaps are those that no earlier recovery has reported.
	gaps []gap
	// unsure marks the logs that have had no record since a gap. The gap may have held records
	// that superseded their earlier ones.
	unsure  []bool
	damaged []damage
	found   flash.Recovery
}

type damage struct {
	flash.Record
	at place
}

// replay fills a catalog from the chain. It also returns the gaps that are new.
func (c *chain) replay(into *catalog) (flash.Recovery, []gap) {
	r := replay{catalog: into, oldest: c.oldest, unsure: make([]bool, len(into.logs))}
	r.found.Commit = make([]uint64, len(into.logs))
	for _, l := range c.links {
		if l.gap.after != 0 {
			r.miss(l.gap)
		}
		if l.broken {
			r.miss(gap{l.number, l.number})
		} else {
			l.file.extents = append(l.file.extents, l.extent)
		}
		r.found.Mended += l.badCopies
		for i := range l.records {
			// A record counts only if all its parts do.
			if rec := &l.records[i]; int(rec.part) < len(l.file.extents) {
				r.record(l.file, rec)
			}
		}
	}
	for _, d := range r.damaged {
		if s := into.logs[d.Log].at(d.Index); s != nil && s.place == d.at {
			r.found.Damaged = append(r.found.Damaged, s.record(d.Log, d.Index))
		}
	}
	for log := range into.logs {
		x := &into.logs[log]
		for n := range uint64(x.count) {
			if s := x.at(x.first + n); s.flags != 0 {
				r.found.Flagged = append(r.found.Flagged, s.record(log, x.first+n))
			}
		}
	}
	return r.found, r.gaps
}

func (r *replay) miss(g gap) {
	r.gaps = append(r.gaps, g)
	for log := range r.unsure {
		r.unsure[log] = true
	}
}

func (r *replay) record(f *file, rec *scannedRecord) {
	switch rec.kind {
	case kindKnownGap:
		known := gap{before: rec.Term, after: rec.Index}
		if known.before < r.oldest {
			known.before = 0
		}
		if r.gaps = slices.DeleteFunc(r.gaps, func(g gap) bool { return g == known }); len(r.gaps) == 0 {
			clear(r.unsure) // what follows was appended to the logs as they are now
		}
		return
	case kindAppend:
		// The gap may have superseded the older records. They stay only if this
		// one continues them in the same term, which Raft never rewrites.
		if r.unsure[rec.Log] {
			if s := r.logs[rec.Log].at(rec.Index - 1); s == nil || s.term != rec.Term {
				r.forget(rec.Log)
			}
			r.unsure[rec.Log] = false
		}
		r.found.Commit[rec.Log] = max(r.found.Commit[rec.Log], rec.Commit)
	case kindMend, kindReset:
	}
	at := rec.place(f, len(f.extents)-1)
	r.apply(&rec.item, f, at)
	if rec.damaged {
		r.damaged = append(r.damaged, damage{rec.Record, at})
	}
}
