package bench

import (
	"math/rand/v2"
	"sync/atomic"
)

// noisePeriod is far more than a store compresses at once. It is odd, so that each lap cuts other payloads.
const noisePeriod = 4<<20 + 1

// Noise hands out payloads that do not compress, alone or side by side. It is safe for concurrent use.
type Noise struct {
	bytes []byte
	used  atomic.Uint64
}

// NewNoise returns a source of payloads of up to largest bytes.
func NewNoise(largest int) *Noise {
	n := &Noise{bytes: make([]byte, noisePeriod+largest)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(n.bytes) // it cannot fail
	return n
}

// Next returns a payload, which the caller must not change.
func (n *Noise) Next(size int) []byte {
	start := n.used.Add(uint64(size)) - uint64(size)
	return n.bytes[start%noisePeriod:][:size]
}
