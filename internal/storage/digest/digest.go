// Package digest compares the stores of replicas by hashes of key ranges, for `eyewall verify`. It
// keeps no state. All replicas must be read at the same cut, or writes under way would show as
// differences.
package digest

import (
	"context"
	"crypto/sha256"
	"encoding/binary"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// Bounds on the work of one Request.
const (
	maxKeys  = 1 << 17
	maxBytes = 64 << 20
)

// Request asks for the Page of up to Limit keys, starting at From.
type Request struct {
	Snapshot uint64       `json:"snapshot"`
	Family   store.Family `json:"family"`
	From     []byte       `json:"from"`
	Limit    int          `json:"limit"`
}

// Page sums up the first keys of a range. Equal ranges give equal Pages.
type Page struct {
	Keys  int    `json:"keys"`
	Bytes int64  `json:"bytes"`
	Last  []byte `json:"last"`
	Sum   []byte `json:"sum"`
}

// Compute answers a Request from one state of a store.
func Compute(ctx context.Context, state store.Reader, r Request) (Page, error) {
	var page Page
	if r.Limit < 1 {
		return page, nil
	}
	var lengths []byte
	sum := sha256.New()
	limit := min(r.Limit, maxKeys)
	err := state.Scan(r.Family, r.From, nil, func(key, value []byte) bool {
		lengths = binary.AppendUvarint(binary.AppendUvarint(lengths[:0], uint64(len(key))), uint64(len(value)))
		sum.Write(lengths)
		sum.Write(key)
		sum.Write(value)
		page.Keys++
		page.Bytes += int64(len(key) + len(value))
		page.Last = append(page.Last[:0], key...)
		return page.Keys < limit && page.Bytes < maxBytes && ctx.Err() == nil
	})
	if err == nil {
		err = ctx.Err()
	}
	page.Sum = sum.Sum(nil)
	return page, err
}
