package order

import (
	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// Entry is a committed entry.
type Entry struct {
	Index, Term uint64
	// Spans each hold whole items. A new leader's empty entry has none.
	Spans []nvm.Span
	// Origins has one element per request item where the entry was received, and is nil elsewhere.
	Origins []reply.Origin
}

// Head is a log's first committed entry that has not been executed.
type Head struct {
	*Entry
	Preamble wire.Preamble
	// Items is what is left to execute. The caller moves it forward as it goes.
	Items Items
	// stamp has an empty Mask unless the entry is part of a gang.
	stamp wire.Stamp
}

// parse reads the preamble and the stamp that start an entry, and reports whether they are sound.
func (h *Head) parse(e *Entry, log, logs int) bool {
	*h = Head{Entry: e, Items: Items{spans: e.Spans}}
	for {
		kind, fields, rest, err := h.Items.Cut()
		switch kind {
		case wire.ItemPreamble:
			h.Preamble, err = wire.ParsePreamble(fields)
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
		h.Items = rest
	}
}

// Items is a run of an entry's items, which may lie in several buffers.
type Items struct {
	data  []byte
	spans []nvm.Span
}

// Cut splits off the first item. Its kind is 0 at the end.
func (it Items) Cut() (kind wire.ItemKind, fields []byte, rest Items, err error) {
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
