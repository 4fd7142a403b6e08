package state

import (
	"bytes"

	"github.com/eyewall-io/eyewall/internal/store"
)

const (
	// A value below largeValue costs no more to read again than any other.
	largeValue = 16 << 10
	// headBytes bounds a headCache. It holds the heads that the largest batch can ask for.
	headBytes = 24 << 20
)

// headCache remembers how large stored values start, so that many conditions on
// one do not each read all of it. It is good until the store is next written.
type headCache struct {
	byKey map[string]head
	bytes int
}

type head struct {
	start []byte
	whole bool
}

// get returns at most need bytes of a key's value.
func (c *headCache) get(r store.Reader, key []byte, need int) (value []byte, found bool, err error) {
	const perHead = 64
	if h, ok := c.byKey[string(key)]; ok && (h.whole || need <= len(h.start)) {
		return h.start[:min(need, len(h.start))], true, nil
	}
	value, found, err = get(r, store.Keys, key)
	if len(value) >= largeValue && need <= len(value)+1 {
		if c.byKey == nil || c.bytes > headBytes {
			*c = headCache{byKey: map[string]head{}}
		}
		// With twice the need, a rising one reads again only as often as it doubles.
		keep := min(2*need, len(value))
		c.byKey[string(key)] = head{bytes.Clone(value[:keep]), keep == len(value)}
		c.bytes += perHead + len(key) + keep
	}
	return value[:min(need, len(value))], found, err
}
