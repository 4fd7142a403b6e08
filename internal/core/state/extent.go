package state

import (
	"bytes"

	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// nameLengths has a bit for each length that the name of some stream has. Chunks are ordered by that
// length first, so the chunks of a range of names lie in one run of the store for each.
type nameLengths [wire.MaxStreamName/8 + 1]byte

func (ls *nameLengths) has(n int) bool { return ls[n/8]>>(n%8)&1 != 0 }

func readNameLengths(r store.Reader, names wire.Range) (ls nameLengths, err error) {
	descriptions := tagged(store.Streams, tagDescription, names)
	err = r.Scan(store.Streams, descriptions.From, descriptions.To, func(key, _ []byte) bool {
		n := min(len(key)-1, wire.MaxStreamName)
		ls[n/8] |= 1 << (n % 8)
		return true
	})
	return ls, err
}

// tagged returns where the records are whose keys are a tag and then a name in a range.
func tagged(f store.Family, tag byte, names wire.Range) store.Range {
	r := store.Range{Family: f, From: append([]byte{tag}, names.From...), To: []byte{tag + 1}}
	if len(names.To) > 0 {
		r.To = append([]byte{tag}, names.To...)
	}
	return r
}

// chunkBound returns the store's key that divides the chunks of streams whose names have some length:
// those with names below bound come before it.
func chunkBound(length int, bound []byte) []byte {
	key := append(be.AppendUint16([]byte{tagChunk}, uint16(length)), bound[:min(len(bound), length)]...)
	if len(bound) > length {
		// The name that is the start of bound is below it, and so are all its chunks.
		key = append(key, highest[:8+1]...)
	}
	return key
}

// extent returns, in the store's order, where everything is kept about a range of keys and streams.
func extent(r wire.Range, lengths *nameLengths) []store.Range {
	runs := []store.Range{{Family: store.Keys, From: r.From, To: r.To}, expiry.Deadlines(r), tagged(store.Streams, tagDescription, r)}
	for n := 1; n <= wire.MaxStreamName; n++ {
		if !lengths.has(n) {
			continue
		}
		run := store.Range{Family: store.Streams, From: chunkBound(n, r.From), To: chunkBound(n+1, nil)}
		if len(r.To) > 0 {
			run.To = chunkBound(n, r.To)
		}
		if bytes.Compare(run.From, run.To) < 0 {
			runs = append(runs, run)
		}
	}
	return append(runs, tagged(store.Meta, tagRetention, r))
}

// deleteExtent deletes a range's extent from a store whose keys start with at most highBytes of 0xFF.
func deleteExtent(b *store.Batch, r wire.Range, lengths *nameLengths, highBytes uint64) {
	for _, run := range extent(r, lengths) {
		if len(run.To) == 0 {
			run.To = aboveAll(highBytes)
		}
		if bytes.Compare(run.From, run.To) < 0 {
			b.DeleteRange(run.Family, run.From, run.To)
		}
	}
}

// A row is a record on its way from one shard to another. Its key is the family's number and then
// the store's key.
func rowKey(dst []byte, f store.Family, key []byte) []byte {
	return append(append(dst, byte(f)), key...)
}

// nameInRow returns the key or the stream that a row is about.
func nameInRow(row []byte) (name []byte, ok bool) {
	if len(row) == 0 {
		return nil, false
	}
	const chunkOverhead = 1 + 2 + 8
	switch f, key := store.Family(row[0]), row[1:]; {
	case f == store.Keys:
		return key, len(key) <= wire.MaxKey
	case f == expiry.Family && isDeadline(key):
		return key[1:], len(key) <= 1+wire.MaxKey
	case len(key) < 2:
	case f == store.Streams && key[0] == tagDescription, f == store.Meta && key[0] == tagRetention:
		return key[1:], true
	case f == store.Streams && key[0] == tagChunk && len(key) > chunkOverhead:
		return key[3 : len(key)-8], int(be.Uint16(key[1:])) == len(key)-chunkOverhead
	}
	return nil, false
}
