package state

import (
	"bytes"
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/clockguard"
	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A query hides a key only by its log's time, so no later state shows it again. The replica's own idea of
// the time can only make a query wait.

// ErrDue says that a query has met a key that it can neither show nor hide yet. A later state can answer.
var ErrDue = errors.New("a key is about to expire")

// maxEmptyPages bounds the pages of expired keys that one scan passes over.
const maxEmptyPages = 16

// hides reports whether a key with a deadline is absent.
func (v *View) hides(key []byte, deadline uint64) (bool, error) {
	expired := deadline < v.Progress.expiry.logs[wire.LogOf(key, v.Progress.count)].time
	if !expired && deadline < v.Now || expired && v.Locks.Pins(key, deadline, v.Progress.Time()) {
		return false, ErrDue
	}
	return expired, nil
}

// present is the time from which what is left to live is counted.
func (v *View) present() uint64 { return max(v.Now, v.Progress.expiry.latest()) }

// getKey reads a key that has not expired. Unless exact, it may leave out a deadline that is still to come.
func (v *View) getKey(key []byte, exact bool) (value []byte, found bool, deadline uint64, err error) {
	value, found, err = get(v.Store, store.Keys, key)
	x := &v.Progress.expiry
	if !found || x.latest() == 0 || !exact && x.due(wire.LogOf(key, v.Progress.count)) >= v.present() {
		return value, found, 0, err
	}
	row, _, err := get(v.Store, expiry.Family, expiry.DeadlineRow(nil, key))
	if deadline = expiry.ParseDeadline(row); deadline == 0 {
		return value, true, 0, err
	}
	if hidden, err := v.hides(key, deadline); hidden || err != nil {
		return nil, false, 0, err
	}
	return value, true, deadline, nil
}

// grantUntil limits a cache's grant, so that it ends before any entry can hide the key.
func (v *View) grantUntil(grant wire.Grant, deadline uint64) wire.Grant {
	if deadline == 0 {
		return grant
	}
	left := time.Duration(min(deadline-min(v.present(), deadline), uint64(time.Hour.Milliseconds()))) * time.Millisecond
	return grant.For(min(left-clockguard.Margin, v.CacheLife))
}

// scanLive is scanKeys without the keys that have expired.
func (v *View) scanLive(op *wire.Op) (wire.Page, error) {
	x, dump := &v.Progress.expiry, op.Code == wire.OpDump
	if !dump && (x.latest() == 0 || x.firstDue(v.Progress.count) >= v.present()) {
		return v.scanKeys(op)
	}
	rest := *op
	for pages := 1; ; pages++ {
		page, err := v.scanKeys(&rest)
		if err == nil && len(page.Pairs) > 0 {
			page.Pairs, err = v.applyDeadlines(page, rest.Range(), dump)
		}
		if err != nil || len(page.Pairs) > 0 || len(page.Resume) == 0 || pages == maxEmptyPages {
			return page, err
		}
		rest.Key = page.Resume
	}
}

// applyDeadlines returns the live pairs of a page from a range. With dump, each value follows its deadline.
func (v *View) applyDeadlines(page wire.Page, keys wire.Range, dump bool) (live []byte, err error) {
	if len(page.Resume) > 0 {
		keys.To = page.Resume
	}
	key, value, more := page.Next()
	keep := func(deadline uint64) {
		if dump {
			value = append(wire.AppendVarints(nil, deadline), value...)
		}
		live = wire.AppendBytes(wire.AppendBytes(live, key), value)
	}
	var due error
	rows := expiry.Deadlines(keys)
	err = v.Store.Scan(rows.Family, rows.From, rows.To, func(row, stored []byte) bool {
		owner, _ := expiry.KeyOf(row)
		for ; more && bytes.Compare(key, owner) < 0; key, value, more = page.Next() {
			keep(0)
		}
		if more && bytes.Equal(key, owner) {
			var hidden bool
			if hidden, due = v.hides(key, expiry.ParseDeadline(stored)); !hidden {
				keep(expiry.ParseDeadline(stored))
			}
			key, value, more = page.Next()
		}
		return more && due == nil
	})
	for ; more; key, value, more = page.Next() {
		keep(0)
	}
	return live, errors.Join(err, due)
}
