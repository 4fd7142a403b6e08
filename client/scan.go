package client

import (
	"bytes"
	"context"
	"fmt"
	"iter"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Range selects keys. The zero Range selects them all.
type Range struct {
	// Keys start with Prefix, are at least From, and are below To unless that is empty.
	Prefix, From, To []byte
	// Limit, unless 0, is the most pairs to return.
	Limit int
	// KeysOnly leaves the values out.
	KeysOnly bool
}

// Pair is a key and its value.
type Pair struct{ Key, Value []byte }

func (rg *Range) keys() wire.Range {
	from, to := rg.From, rg.To
	if bytes.Compare(rg.Prefix, from) > 0 {
		from = rg.Prefix
	}
	if end := prefixEnd(rg.Prefix); end != nil && (len(to) == 0 || bytes.Compare(end, to) < 0) {
		to = end
	}
	return wire.Range{From: from, To: to}
}

// prefixEnd returns the lowest key above all those with a prefix, or nil if there is none.
func prefixEnd(prefix []byte) []byte {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xFF {
			return append(bytes.Clone(prefix[:i]), prefix[i]+1)
		}
	}
	return nil
}

// ScanPage returns the first pairs of a range, in key order: Limit of them, or
// fewer if they are large or keys have just expired. Unless next is nil, it is the From of the next page.
func (r view) ScanPage(ctx context.Context, rg Range) (pairs []Pair, next []byte, err error) {
	p, err := r.page(ctx, wire.OpScan, rg)
	if err != nil || !p.cutShort(rg) {
		return p.pairs, p.next, err
	}
	pinned, release, err := r.pin(ctx, rg.keys())
	if err != nil {
		return nil, nil, err
	}
	defer release()
	for size := 0; ; rg.From = p.next {
		if p, err = pinned.page(ctx, wire.OpScan, rg); err != nil {
			return nil, nil, err
		}
		pairs, size = append(pairs, p.pairs...), size+p.size
		if !p.cutShort(rg) || size >= wire.PageBytes {
			return pairs, p.next, nil
		}
		if rg.Limit > 0 {
			rg.Limit -= len(p.pairs)
		}
	}
}

// page is what one shard has of the start of a range.
type page struct {
	pairs []Pair
	size  int
	next  []byte
	// atBoundary says that it ends where the shard does. locked says that there is no page, and that it takes a
	// snapshot. That waits its turn behind a transaction, where a read could be refused for ever.
	atBoundary, locked bool
}

// cutShort reports whether a cluster of one shard would have given more.
func (p *page) cutShort(rg Range) bool {
	return p.locked || p.atBoundary && (rg.Limit == 0 || len(p.pairs) < rg.Limit)
}

func (r view) page(ctx context.Context, code wire.Code, rg Range) (page, error) {
	if rg.Limit < 0 {
		return page{}, fmt.Errorf("%w: the limit %d is negative", ErrInvalid, rg.Limit)
	}
	keys := rg.keys()
	if keys.Empty() {
		return page{}, nil
	}
	if r.atFollower() && r.client.logs > 1 {
		return page{locked: true}, nil
	}
	op := wire.Op{Code: code, Key: keys.From, Value: keys.To, Flag: rg.KeysOnly, Count: uint64(rg.Limit)}
	result, err := r.client.doOp(ctx, &op, &r.options)
	if result.Outcome == wire.Locked {
		return page{locked: true}, nil
	} else if err != nil {
		return page{}, err
	}
	raw, err := wire.ParsePage(result.Data)
	if err != nil {
		return page{}, garbled(err)
	}
	p := page{size: len(result.Data), atBoundary: result.Number != 0}
	for key, value, ok := raw.Next(); ok; key, value, ok = raw.Next() {
		p.pairs = append(p.pairs, Pair{Key: key, Value: value})
	}
	if len(raw.Resume) > 0 {
		p.next = raw.Resume
	}
	return p, nil
}

// Scan yields a range's pairs in key order, all from one state: it takes a
// snapshot if they fill more than a page, or lie in several shards. An error ends it. The pairs may be kept.
func (r view) Scan(ctx context.Context, rg Range) iter.Seq2[Pair, error] {
	return func(yield func(Pair, error) bool) {
		if err := r.walk(ctx, wire.OpScan, rg, func(p Pair) bool { return yield(p, nil) }); err != nil {
			yield(Pair{}, err)
		}
	}
}

func (r view) walk(ctx context.Context, code wire.Code, rg Range, visit func(Pair) bool) error {
	release := func() {}
	defer func() { release() }()
	for {
		p, err := r.page(ctx, code, rg)
		if err != nil {
			return err
		}
		last := !p.locked && (p.next == nil || rg.Limit > 0 && len(p.pairs) >= rg.Limit)
		if !last && r.options.Consistency != wire.AtSnapshot {
			if r, release, err = r.pin(ctx, rg.keys()); err != nil {
				return err
			}
			continue
		}
		for _, pair := range p.pairs {
			if !visit(pair) {
				return nil
			}
		}
		if last {
			return nil
		}
		if rg.From = p.next; rg.Limit > 0 {
			rg.Limit -= len(p.pairs)
		}
	}
}
