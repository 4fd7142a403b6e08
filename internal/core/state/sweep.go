package state

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/shard/locks"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A sweep deletes expired keys, which are absent already. It is a cut, since the queue is shared by all
// logs. Its work is bounded, and the leader logs another while there is more.
const (
	// sweepBytes bounds the rows that are listed at a time.
	sweepBytes = 1 << 20
	// sweepGrowth is how many times Limits.SweepKeys a sweep may take on, to keep up with new deadlines.
	sweepGrowth = 16
	// sweepLists bounds how often a sweep lists rows, in looking past those that it must leave.
	sweepLists = 16
	// Each lasting deadline pays for checking two rows of the queue, so about half of those at most are stale.
	checksPerDeadline = 2
)

// SweepNeed says when the next sweep is wanted.
func (s *State) SweepNeed() expiry.Need {
	if !s.anyDeadlines {
		return expiry.Need{}
	}
	x := &s.progress.expiry
	need, debt := expiry.Need{Time: x.latest(), After: x.firstDue(len(s.logs)), Behind: x.behind}, x.debt
	for log := range s.logs {
		debt += checksPerDeadline * x.logs[log].lasting
	}
	if debt >= uint64(s.cfg.Limits.SweepKeys) && x.restUntil < need.Time {
		need.After = 0
	}
	return need
}

// Sweep executes the current entry's ItemSweep.
func (s *State) Sweep(mayBlock bool) error {
	x := &s.progress.expiry
	switch {
	case x.latest() == 0:
		return nil
	case !mayBlock:
		return ErrWouldBlock
	}
	limit := s.gatherDeadlines()
	if s.changed, x.behind = true, false; s.entry.expiry <= x.restUntil {
		return nil
	}
	err := s.requeue(limit)
	if err == nil {
		err = s.deleteExpired(limit)
	}
	if err == nil {
		err = s.tidy(checksPerDeadline * limit)
	}
	s.feed.expiring = true
	s.capture()
	s.feed.expiring = false
	if errors.Is(err, host.ErrDamaged) {
		x.restUntil, x.behind = s.entry.expiry+damagedDelay, false
		return nil
	}
	s.endSweep()
	return err
}

// gatherDeadlines moves what each log has noted to the shard's fields, and returns how many rows the sweep may take.
func (s *State) gatherDeadlines() (limit int) {
	x, added := &s.progress.expiry, uint64(0)
	for log := range s.logs {
		l := &x.logs[log]
		if l.earliest != 0 {
			x.lowerNext(expiry.QueueRow(nil, l.earliest, nil))
		}
		added, x.debt = added+l.added, x.debt+checksPerDeadline*l.lasting
		*l = logExpiry{time: s.entry.expiry}
	}
	if !x.behind { // they may have gathered for hours, and every log waits for this sweep
		added = 0
	}
	least := uint64(s.cfg.Limits.SweepKeys)
	return int(min(least+added, sweepGrowth*least))
}

func (x *expiring) lowerNext(row []byte) {
	if len(x.next) == 0 || bytes.Compare(row, x.next) < 0 {
		x.next = bytes.Clone(row)
	}
}

// endSweep turns expiry off if no deadline is left. Or, if no key is hidden, it lets the time go back to
// that of a leader whose predecessor was far ahead: otherwise nothing would expire until it had caught up.
func (s *State) endSweep() {
	x := &s.progress.expiry
	switch now := s.clock(); {
	case len(x.next) == 0 && !x.requeuing:
		*x, s.anyDeadlines = expiring{}, false
	case x.firstDue(len(s.logs)) >= s.entry.expiry && now >= earliestTime && now+expiry.StepBack < s.entry.expiry:
		for log := range s.logs {
			x.logs[log].time = now
		}
		x.restUntil = 0
	}
}

// requeue gives rows in the queue to some deadlines that have come from another store.
func (s *State) requeue(limit int) error {
	x := &s.progress.expiry
	if !x.requeuing {
		return nil
	}
	page, err := s.listRows(expiry.Deadlines(x.unqueued), 4*limit) // it reads nothing more for each
	if err != nil {
		return err
	}
	for row, value, ok := page.Next(); ok; row, value, ok = page.Next() {
		key, _ := expiry.KeyOf(row)
		s.key = expiry.QueueRow(s.key[:0], expiry.ParseDeadline(value), key)
		s.batch.Put(expiry.Family, s.key, nil)
		x.lowerNext(s.key)
	}
	from, more := expiry.KeyOf(page.Resume)
	if x.requeuing, x.behind, x.unqueued.From = more, more, bytes.Clone(from); !more {
		x.unqueued = wire.Range{}
	}
	return nil
}

// deleteExpired takes up to limit rows that are due from the queue, with their keys.
func (s *State) deleteExpired(limit int) (damage error) {
	x, rows := &s.progress.expiry, expiry.Queue()
	if len(x.next) == 0 {
		return nil
	}
	var left []byte // the first row that stays
	end := expiry.QueueRow(nil, s.entry.expiry, nil)
	due := store.Range{Family: rows.Family, From: x.next, To: end}
	for lists, budget := 0, sweepBytes; bytes.Compare(due.From, end) < 0; lists++ {
		if x.behind = x.behind || limit <= 0 || budget <= 0; limit <= 0 || budget <= 0 || lists == sweepLists {
			break
		}
		page, err := s.listRows(due, limit)
		if err != nil {
			return err
		}
		for row, _, ok := page.Next(); ok; row, _, ok = page.Next() {
			taken, err := s.takeDue(row)
			if err != nil && !errors.Is(err, host.ErrDamaged) {
				return err
			}
			if damage = cmp.Or(damage, err); taken {
				limit, budget = limit-1, budget-len(row)
			} else if left == nil {
				left = bytes.Clone(row)
			}
		}
		if due.From = bytes.Clone(page.Resume); len(due.From) == 0 {
			due.From = end
		}
	}
	if left == nil {
		rows.From = due.From
		page, err := s.listRows(rows, 0)
		if err != nil {
			return err
		}
		left = bytes.Clone(page.Resume)
	}
	x.next = left
	return damage
}

// takeDue deletes a row that is due, and its key unless the row is stale. It leaves a key that a transaction relies on.
func (s *State) takeDue(row []byte) (taken bool, err error) {
	queued, key, _ := expiry.Queued(row)
	// What has been yielded must not change, and what is being absorbed is queued again when it is served.
	if s.progress.shard.Owns(key) {
		if s.locks.KeepsFromSweep(key, queued, s.now()) {
			return false, nil
		}
		// A snapshot has one time in the feed, and no row may fall between that and its lock.
		if s.feed.on && s.locks.Blocking(&wire.Op{Code: wire.OpDelete, Key: key}, s.now()) != nil {
			return false, nil
		}
		deadline, err := s.deadlineOf(key)
		if err != nil {
			return false, err
		}
		if deadline == queued {
			s.batch.Delete(store.Keys, key)
			s.clearDeadline(key)
			s.stats.Swept++
		}
	}
	s.batch.Delete(expiry.Family, row)
	return true, nil
}

// tidy deletes stale rows that are not due for long. A key that is given a new deadline again and again
// would otherwise fill the store with them.
func (s *State) tidy(limit int) error {
	x, rows := &s.progress.expiry, expiry.Queue()
	if x.debt < uint64(s.cfg.Limits.SweepKeys) {
		return nil
	}
	if rows.From = expiry.QueueRow(nil, s.entry.expiry, nil); bytes.Compare(rows.From, x.tidy) < 0 {
		rows.From = x.tidy
	}
	page, err := s.listRows(rows, int(min(x.debt, uint64(limit))))
	if err != nil {
		return err
	}
	for row, _, ok := page.Next(); ok; row, _, ok = page.Next() {
		queued, key, _ := expiry.Queued(row)
		if deadline, err := s.deadlineOf(key); err != nil {
			return err
		} else if x.debt--; deadline != queued {
			s.batch.Delete(expiry.Family, row)
		}
	}
	if x.tidy = bytes.Clone(page.Resume); len(x.tidy) == 0 {
		x.debt = 0
	}
	return nil
}

// unpinned reports whether a transaction that only reads may have its locks. It may not while it would find
// a key expired that another holds as present: the other could go on to read what this one's client writes next.
func (s *State) unpinned(x *locks.Transaction) (bool, error) {
	progress, since := &s.progress.expiry, s.entry.expiry
	for _, other := range s.locks.All() {
		if !other.Lapsed(s.now()) && slices.ContainsFunc(x.Ranges, other.Meets) {
			since = min(since, other.Clock)
		}
	}
	if since = max(since, progress.firstDue(len(s.logs))); since >= s.entry.expiry {
		return true, nil
	} else if progress.requeuing {
		return false, nil
	}
	lately := store.Range{Family: expiry.Family, From: expiry.QueueRow(nil, since, nil), To: expiry.QueueRow(nil, s.entry.expiry, nil)}
	page, err := s.listRows(lately, sweepGrowth*s.cfg.Limits.SweepKeys)
	for row, _, ok := page.Next(); ok; row, _, ok = page.Next() {
		if deadline, key, _ := expiry.Queued(row); x.Holds(key) && s.locks.Pins(key, deadline, s.now()) {
			return false, nil
		}
	}
	return len(page.Resume) == 0, err
}

// listRows reads up to limit rows of expiry.Family, as the open batch leaves them.
func (s *State) listRows(r store.Range, limit int) (wire.Page, error) {
	data, _, err := s.read(func() ([]byte, bool, error) {
		var rows []store.Change
		size := 0
		err := s.cfg.Store.Scan(r.Family, r.From, r.To, func(key, value []byte) bool {
			if _, _, changed := s.deadlines.get(s.batch, key); changed {
				return true
			}
			full := len(rows) >= limit || size >= sweepBytes
			rows, size = append(rows, store.Change{Key: bytes.Clone(key), Value: bytes.Clone(value)}), size+len(key)
			return !full
		})
		for c := range s.batch.Changes() {
			if c.Family != r.Family || c.Kind != store.Put || !(wire.Range{From: r.From, To: r.To}).Has(c.Key) {
				continue
			}
			if value, found, _ := s.deadlines.get(s.batch, c.Key); found {
				rows = append(rows, store.Change{Key: c.Key, Value: value})
			}
		}
		return pageOfRows(rows, limit), true, err
	})
	if err != nil {
		return wire.Page{}, err
	}
	return wire.ParsePage(data)
}

func pageOfRows(rows []store.Change, limit int) []byte {
	slices.SortFunc(rows, func(a, b store.Change) int { return bytes.Compare(a.Key, b.Key) })
	var page wire.Page
	size := 0
	for i, row := range slices.CompactFunc(rows, func(a, b store.Change) bool { return bytes.Equal(a.Key, b.Key) }) {
		if i >= limit || size >= sweepBytes {
			page.Resume = row.Key
			break
		}
		page.Pairs, size = wire.AppendBytes(wire.AppendBytes(page.Pairs, row.Key), row.Value), size+len(row.Key)
	}
	return page.Append(nil)
}
