package chunks

import (
	"errors"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// walkPage is how many keys a walk reads at a time.
const walkPage = 4096

// Page is the chunks that a run of the index's keys refers to. It may hold none.
type Page struct {
	Chunks []Chunk
	// IndexBytes is the size of those keys, and of what the index holds for them.
	IndexBytes int64
}

// Walk visits the chunks that an index refers to, from a key on, a page at a time.
// No scan is open during a visit, so that may be slow, or write. A page is
// valid only during its visit.
func Walk(index store.Reader, from []byte, visit func(Page) error) error {
	var (
		page Page
		keys []byte
	)
	for more := true; more; {
		var (
			seen      int
			malformed error
		)
		page, keys, more = Page{Chunks: page.Chunks[:0]}, keys[:0], false
		err := index.Scan(store.Streams, from, nil, func(key, value []byte) bool {
			if seen++; seen > walkPage {
				from, more = append([]byte{}, key...), true
				return false
			}
			if page.IndexBytes += int64(len(key) + len(value)); isRef(value) {
				var ref Ref
				if ref, malformed = parseRef(value); malformed != nil {
					return false
				}
				keys = append(keys, key...)
				page.Chunks = append(page.Chunks, Chunk{keys[len(keys)-len(key) : len(keys) : len(keys)], ref})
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
