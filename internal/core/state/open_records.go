package state

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The place of every 64th open record is remembered, so that finding one by its offset is quick.
const landmarkEvery = 64

// openRecords are those that the current request has appended to a stream. They
// become chunks only when it ends, so that a trim, which a failure may undo, copies nothing.
type openRecords struct {
	data        []byte
	count, size uint64
	// landmarks[i] is the place after (i+1)*landmarkEvery records.
	landmarks []place
	// splits are where the records ended at each trim. A chunk ends at each of them. That
	// shows in the store, so it is part of the format.
	splits []place
}

// place is a point between open records: after count of them, of size bytes, at an index of the data.
type place struct {
	count, size uint64
	at          int
}

func (o *openRecords) end() place { return place{o.count, o.size, len(o.data)} }

// add appends checked records, and returns their count and size.
func (o *openRecords) add(records wire.Records) (count, size uint64) {
	before := o.end()
	o.data = append(o.data, records...)
	for len(records) > 0 {
		record, _ := records.Next()
		if o.count, o.size = o.count+1, o.size+uint64(len(record)); o.count%landmarkEvery == 0 {
			o.landmarks = append(o.landmarks, place{o.count, o.size, len(o.data) - len(records)})
		}
	}
	return o.count - before.count, o.size - before.size
}

func (o *openRecords) split() {
	if n := len(o.splits); o.count > 0 && (n == 0 || o.splits[n-1].count < o.count) {
		o.splits = append(o.splits, o.end())
	}
}

// makeRoom leaves spare capacity before a savepoint. A command that fails goes back to the
// saved slices, so if those were full, each failing command would copy them again to grow.
func (o *openRecords) makeRoom() {
	o.data, o.landmarks, o.splits = roomy(o.data), roomy(o.landmarks), roomy(o.splits)
}

func roomy[E any](s []E) []E {
	if cap(s)-len(s) < len(s)/8 {
		return slices.Grow(s, len(s)/4)
	}
	return s
}

// after returns the place after count records.
func (o *openRecords) after(count uint64) (p place) {
	if i := count / landmarkEvery; i > 0 {
		p = o.landmarks[i-1]
	}
	for p.count < count {
		p = o.step(p)
	}
	return p
}

func (o *openRecords) step(p place) place {
	rest := wire.Records(o.data[p.at:])
	record, _ := rest.Next()
	return place{p.count + 1, p.size + uint64(len(record)), len(o.data) - len(rest)}
}

// chunks yields the bounds of each chunk.
func (o *openRecords) chunks(yield func(from, to place) bool) {
	var from place
	for splits := o.splits; from.count < o.count; {
		to := o.end()
		if len(splits) > 0 {
			to = splits[0]
		}
		if to.at-from.at > chunkBytes {
			for to = from; to.at-from.at < chunkBytes; {
				to = o.step(to)
			}
		}
		if len(splits) > 0 && to == splits[0] {
			splits = splits[1:]
		}
		if !yield(from, to) {
			return
		}
		from = to
	}
}
