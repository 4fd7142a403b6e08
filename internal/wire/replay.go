package wire

import "crypto/cipher"

const (
	// replayWindow is how far a datagram may fall behind its sender's newest.
	replayWindow = 2048
	// senderGeneration is half the number of senders that an Opener remembers per role.
	senderGeneration = 2048
)

// sender is what an Opener knows about one Sealer.
type sender struct {
	aead   cipher.AEAD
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

// senderCache keeps the recently heard senders in two generations. Forgetting
// one is safe: sessions and Raft tolerate duplicates.
type senderCache struct{ young, old map[uint64]*sender }

func (c *senderCache) find(name uint64) (*sender, bool) {
	if s, ok := c.young[name]; ok {
		return s, true
	}
	s, ok := c.old[name]
	if ok {
		c.add(name, s)
	}
	return s, ok
}

func (c *senderCache) add(name uint64, s *sender) {
	if c.young == nil || len(c.young) >= senderGeneration {
		c.old, c.young = c.young, map[uint64]*sender{}
	}
	c.young[name] = s
}
