package apply

import (
	"fmt"
	"sync"

	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// inbox carries a log's entries from its lane to execution. The lane bounds it:
// it must keep every entry's buffers until the entry is executed.
type inbox struct {
	mu      sync.Mutex
	entries []Entry
	last    uint64
}

// Commit hands over a log's next entry, and never blocks on the store. Entries
// that were applied before Open are ignored. The entry's slices must stay as
// they are until Executed reaches it.
func (a *Applier) Commit(log int, e Entry) {
	in := &a.inboxes[log]
	in.mu.Lock()
	last := in.last
	if e.Index == last+1 {
		in.entries, in.last = append(in.entries, e), e.Index
	}
	in.mu.Unlock()
	if e.Index > last+1 {
		a.fail(fmt.Errorf("log %d: entry %d was committed right after entry %d", log, e.Index, last))
	}
	a.runnable.Store(true)
}

// queue is execution's side of an inbox.
type queue struct {
	entries []Entry
	next    int
	// head describes entries[next], if parsed.
	head   head
	parsed bool
}

// head is a log's first committed entry that is not yet executed.
type head struct {
	*Entry
	preamble wire.Preamble
	// stamp has an empty Mask unless the entry is part of a gang.
	stamp wire.Stamp
	// items is what follows those two.
	items items
}

// peek returns a log's head, or nil.
func (a *Applier) peek(log int) *head {
	q := &a.queues[log]
	if q.parsed {
		return &q.head
	}
	if q.next == len(q.entries) {
		in := &a.inboxes[log]
		in.mu.Lock()
		q.entries, in.entries, q.next = in.entries, q.entries[:0], 0
		in.mu.Unlock()
		if len(q.entries) == 0 {
			return nil
		}
	}
	if !q.head.parse(&q.entries[q.next], log, a.cfg.Logs) {
		a.fail(fmt.Errorf("entry %d of log %d: %w", q.head.Index, log, wire.ErrMalformed))
		return nil
	}
	q.parsed = true
	return &q.head
}

func (h *head) parse(e *Entry, log, logs int) bool {
	*h = head{Entry: e, items: items{spans: e.Spans}}
	for {
		kind, fields, rest, err := h.items.cut()
		switch kind {
		case wire.ItemPreamble:
			h.preamble, err = wire.ParsePreamble(fields)
		case wire.ItemStamp:
			h.stamp, err = wire.ParseStamp(fields)
			if !h.stamp.Mask.Has(log) || h.stamp.Mask&^wire.AllLogs(logs) != 0 {
				return false
			}
		default:
			return err == nil
		}
		if err != nil {
			return false
		}
		h.items = rest
	}
}

// pop lets go of a log's head.
func (a *Applier) pop(log int) {
	q := &a.queues[log]
	index := q.head.Index
	q.entries[q.next] = Entry{}
	q.next, q.parsed = q.next+1, false
	a.executed[log].Store(index)
	a.entries++
}

// items is the rest of an entry.
type items struct {
	data  []byte
	spans []nvm.Span
}

// cut splits off the first item. Its kind is 0 at the end.
func (it items) cut() (kind wire.ItemKind, fields []byte, rest items, err error) {
	for len(it.data) == 0 {
		if len(it.spans) == 0 {
			return 0, nil, it, nil
		}
		it.data, it.spans = it.spans[0].Data, it.spans[1:]
	}
	if kind, fields, it.data, err = wire.CutItem(it.data); err == nil && kind == 0 {
		err = wire.ErrMalformed
	}
	return kind, fields, it, err
}
