package wire

import (
	"crypto/cipher"
	"math"
	"sync/atomic"
)

const (
	// replayWindow is how far a datagram's counter may be behind its sender's newest. An older one
	// is rejected.
	replayWindow = 2048
	// An Opener keeps a full window for one to two generations of senders per role. For as many
	// generations of quieter ones it keeps only a mark.
	senderGeneration = 2048
	markGeneration   = 32768
)

// sender is what an Opener knows about one Sealer.
type sender struct {
	aead   cipher.AEAD
	key    *acceptedKey
	era    uint64 // in which the Opener met it
	newest uint64
	seen   [replayWindow/64 + 1]uint64 // a bit per counter, circular
}

// admit reports whether counter is new, and remembers it.
func (s *sender) admit(counter uint64) bool {
	const words = uint64(len(s.seen))
	if counter > s.newest {
		for i := range min(counter/64-s.newest/64, words) {
			s.seen[(counter/64-i)%words] = 0
		}
		s.newest = counter
	}
	word, bit := &s.seen[counter/64%words], uint64(1)<<(counter%64)
	if s.newest-counter >= replayWindow || *word&bit != 0 {
		return false
	}
	*word |= bit
	return true
}

// mark is the high-water mark of a sender that has been quiet: its newest counter, without the window.
type mark struct{ newest, era uint64 }

// resume refuses every counter up to the mark.
func (s *sender) resume(m mark) {
	s.newest, s.era = m.newest, m.era
	for i := range s.seen {
		s.seen[i] = math.MaxUint64
	}
	s.seen[m.newest/64%uint64(len(s.seen))] >>= 63 - m.newest%64
}

// generations is a map that drops its older half whenever the younger is full.
type generations[V any] struct{ young, old map[uint64]V }

func (g *generations[V]) put(name uint64, v V, size int) (dropped map[uint64]V) {
	if g.young == nil || len(g.young) >= size {
		dropped, g.old, g.young = g.old, g.young, map[uint64]V{}
	}
	g.young[name] = v
	return dropped
}

func (g *generations[V]) take(name uint64) (v V, ok bool) {
	if v, ok = g.young[name]; !ok {
		v, ok = g.old[name]
	}
	delete(g.young, name)
	delete(g.old, name)
	return v, ok
}

// senderCache keeps a window for each recent sender, and a mark for many more.
type senderCache struct {
	recent generations[*sender]
	quiet  generations[mark]
	// era began when marks were last dropped. eras, if set, numbers those of all threads.
	era  uint64
	eras *atomic.Uint64
}

// find returns a recent sender, and whether it is in the young generation. It changes nothing,
// because the name has not been authenticated yet.
func (c *senderCache) find(name uint64) (s *sender, young bool) {
	if s, young = c.recent.young[name]; young {
		return s, true
	}
	return c.recent.old[name], false
}

// keep moves an authenticated sender to the young generation. That may reduce the old generation
// to marks, and drop the oldest marks.
func (c *senderCache) keep(name uint64, s *sender) {
	if _, recent := c.recent.take(name); !recent {
		if m, ok := c.quiet.take(name); ok {
			s.resume(m)
		} else {
			s.era = c.era
		}
	}
	for name, s := range c.recent.put(name, s, senderGeneration) {
		if c.quiet.put(name, mark{s.newest, s.era}, markGeneration) != nil && c.eras != nil {
			c.era = c.eras.Add(1)
		}
	}
}
