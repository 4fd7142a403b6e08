package chunks

import (
	"errors"

	"github.com/eyewall-io/eyewall/internal/store"
)

// walkPage is how many keys a walk reads at a time.
const walkPage = 4096

// Walk visits the chunks that an index refers to, from a key on, a page at a time.
// No scan is open during a visit, so that may be slow, or write. A page may be
// empty, and is valid only during its visit.
func Walk(index store.Reader, from []byte, visit func([]Chunk) error) error {
	var (
		page []Chunk
		keys []byte
	)
	for more := true; more; {
		var (
			seen      int
			malformed error
		)
		page, keys, more = page[:0], keys[:0], false
		err := index.Scan(store.Streams, from, nil, func(key, value []byte) bool {
			if seen++; seen > walkPage {
				from, more = append([]byte{}, key...), true
				return false
			}
			if isRef(value) {
				var ref Ref
				if ref, malformed = parseRef(value); malformed != nil {
					return false
				}
				keys = append(keys, key...)
				page = append(page, Chunk{keys[len(keys)-len(key) : len(keys) : len(keys)], ref})
			}
			return true
		})
		if stop := visit(page); stop != nil {
			return stop
		}
		if err := errors.Join(err, malformed); err != nil {
			return err
		}
	}
	return nil
}

// Current reports whether the chunk's key still refers to it.
func (s *Store) Current(c Chunk) (bool, error) {
	value, err := s.index.Get(store.Streams, c.Key)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	} else if err != nil || !isRef(value) {
		return false, err
	}
	ref, err := parseRef(value)
	return ref == c.Ref, err
}
