package state

import (
	"bytes"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

const (
	// A value below largeValue costs no more to read again than any other.
	largeValue = 16 << 10
	// prefixBytes bounds a prefixCache. It has room for all that the largest batch can ask for.
	prefixBytes = 24 << 20
)

// prefixCache remembers how large stored values start, so that many conditions on
// one do not each read all of it. Each Seal empties it, since the store is about to change.
type prefixCache struct {
	byKey map[string]prefix
	bytes int
}

type prefix struct {
	start []byte
	whole bool
}

// get returns at most need bytes of a key's value.
func (c *prefixCache) get(r store.Reader, key []byte, need int) (value []byte, found bool, err error) {
	const perPrefix = 64
	if h, ok := c.byKey[string(key)]; ok && (h.whole || need <= len(h.start)) {
		return h.start[:min(need, len(h.start))], true, nil
	}
	value, found, err = get(r, store.Keys, key)
	if len(value) >= largeValue && need <= len(value)+1 {
		if c.byKey == nil || c.bytes > prefixBytes {
			*c = prefixCache{byKey: map[string]prefix{}}
		}
		// Keeping twice what is needed bounds the reads when each op needs a little more than the last.
		keep := min(2*need, len(value))
		c.byKey[string(key)] = prefix{bytes.Clone(value[:keep]), keep == len(value)}
		c.bytes += perPrefix + len(key) + keep
	}
	return value[:min(need, len(value))], found, err
}
