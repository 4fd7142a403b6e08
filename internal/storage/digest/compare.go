package digest

import (
	"bytes"
	"maps"
	"slices"
)

// maxDiffering bounds the keys that Compare tracks down one by one.
const maxDiffering = 200

// Difference is a run of keys on which replicas disagree.
type Difference struct {
	First, Last []byte
	Keys        int
	// Replicas are those outside the majority, or all if there is no majority.
	Replicas []uint16
}

// Report is the outcome of Compare.
type Report struct {
	// Keys and Bytes count what is equal everywhere.
	Keys        int
	Bytes       int64
	Differences []Difference
	// Unfinished is set if there were too many differences to go beyond the last.
	Unfinished bool
}

// Ask returns every replica's Page for a range.
type Ask func(from []byte, limit int) (map[uint16]Page, error)

// Compare walks a whole family. Where pages differ it shrinks them until it has
// the key, and then lets them grow again.
func Compare(ask Ask) (r Report, err error) {
	var from []byte
	inRun := false
	for limit, differing := maxKeys, 0; differing < maxDiffering; {
		pages, err := ask(from, limit)
		if err != nil {
			return r, err
		}
		first := firstPage(pages)
		agree := outvoted(pages, func(p Page) string { return string(p.Sum) }) == nil
		switch {
		case agree && first.Keys == 0:
			return r, nil
		case agree:
			r.Keys, r.Bytes = r.Keys+first.Keys, r.Bytes+first.Bytes
			limit, inRun = min(2*limit, maxKeys), false
		case limit > 1:
			limit = max(limit/8, 1)
			continue
		default:
			r.add(first.Last, pages, inRun)
			differing, inRun = differing+1, true
		}
		from = append(slices.Clone(first.Last), 0)
	}
	r.Unfinished = true
	return r, nil
}

// firstPage returns the page with keys that ends soonest, if any has keys.
func firstPage(pages map[uint16]Page) (first Page) {
	for _, p := range pages {
		if p.Keys > 0 && (first.Keys == 0 || bytes.Compare(p.Last, first.Last) < 0) {
			first = p
		}
	}
	return first
}

// add records that pages of one key each disagree about key.
func (r *Report) add(key []byte, pages map[uint16]Page, adjacent bool) {
	odd := outvoted(pages, func(p Page) string {
		if p.Keys == 0 || !bytes.Equal(p.Last, key) {
			return "absent"
		}
		return string(p.Sum)
	})
	if n := len(r.Differences); adjacent && slices.Equal(r.Differences[n-1].Replicas, odd) {
		r.Differences[n-1].Last = key
		r.Differences[n-1].Keys++
		return
	}
	r.Differences = append(r.Differences, Difference{First: key, Last: key, Keys: 1, Replicas: odd})
}

// outvoted returns the replicas whose view is not that of a majority.
func outvoted(pages map[uint16]Page, view func(Page) string) (odd []uint16) {
	votes := map[string]int{}
	for _, p := range pages {
		votes[view(p)]++
	}
	for _, id := range slices.Sorted(maps.Keys(pages)) {
		if 2*votes[view(pages[id])] <= len(pages) {
			odd = append(odd, id)
		}
	}
	return odd
}
