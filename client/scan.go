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

func (rg *Range) bounds() (from, to []byte) {
	from, to = rg.From, rg.To
	if bytes.Compare(rg.Prefix, from) > 0 {
		from = rg.Prefix
	}
	if end := prefixEnd(rg.Prefix); end != nil && (len(to) == 0 || bytes.Compare(end, to) < 0) {
		to = end
	}
	return from, to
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
// fewer if they are large. Unless next is nil, it is the From of the next page.
func (r view) ScanPage(ctx context.Context, rg Range) (pairs []Pair, next []byte, err error) {
	return r.page(ctx, wire.OpScan, rg)
}

func (r view) page(ctx context.Context, code wire.Code, rg Range) (pairs []Pair, next []byte, err error) {
	if rg.Limit < 0 {
		return nil, nil, fmt.Errorf("%w: the limit %d is negative", ErrInvalid, rg.Limit)
	}
	op := wire.Op{Code: code, Flag: rg.KeysOnly, Count: uint64(rg.Limit)}
	op.Key, op.Value = rg.bounds()
	if len(op.Value) > 0 && bytes.Compare(op.Key, op.Value) >= 0 {
		return nil, nil, nil
	}
	result, err := r.client.doOp(ctx, &op, &r.options)
	if err != nil {
		return nil, nil, err
	}
	page, err := wire.ParsePage(result.Data)
	if err != nil {
		return nil, nil, garbled(err)
	}
	for key, value, ok := page.Next(); ok; key, value, ok = page.Next() {
		pairs = append(pairs, Pair{Key: key, Value: value})
	}
	if len(page.Resume) == 0 {
		return pairs, nil, nil
	}
	return pairs, page.Resume, nil
}

// Scan yields a range's pairs in key order, all from one state: it takes a
// snapshot if they fill more than a page. An error ends it. The pairs may be kept.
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
		pairs, next, err := r.page(ctx, code, rg)
		if err != nil {
			return err
		}
		last := next == nil || rg.Limit > 0 && len(pairs) >= rg.Limit
		if !last && r.options.Consistency != wire.AtSnapshot {
			if r, release, err = r.pin(ctx); err != nil {
				return err
			}
			continue
		}
		for _, p := range pairs {
			if !visit(p) {
				return nil
			}
		}
		if last {
			return nil
		}
		if rg.From = next; rg.Limit > 0 {
			rg.Limit -= len(pairs)
		}
	}
}
