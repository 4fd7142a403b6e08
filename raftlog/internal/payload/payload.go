// Package payload works on the bytes of an entry, which are a list of spans of
// the buffers that they arrived in. It has no state, so any thread may call it.
package payload

import (
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// FlagMembers marks, in the ring and the flashlog, an entry that changes the membership.
const FlagMembers = 1

var descriptors [wire.MaxSpans]byte

// Descriptor returns what the Raft library is given in place of a payload. Only its
// length means anything. It has one byte for each datagram, so that Raft's limit on
// the bytes in flight becomes a limit on datagrams.
func Descriptor(datagrams int) []byte { return descriptors[:datagrams:datagrams] }

// Size returns the number of bytes in spans.
func Size(spans []nvm.Span) (size int) {
	for _, span := range spans {
		size += len(span.Data)
	}
	return size
}

// Checksum covers the bytes alone, so it does not depend on how they are divided.
func Checksum(spans []nvm.Span) (sum uint32) {
	for _, span := range spans {
		sum = host.Checksum(sum, span.Data)
	}
	return sum
}

// Join copies spans into one slice.
func Join(spans []nvm.Span) (joined []byte) {
	for _, span := range spans {
		joined = append(joined, span.Data...)
	}
	return joined
}

// Split divides a payload into spans of at most limit bytes. It never divides an item,
// because the state machine parses each span alone. The payload must have passed its checksum.
func Split(joined []byte, limit int) (spans []nvm.Span) {
	for len(joined) > 0 {
		size := 0
		for size < len(joined) {
			_, _, rest, _ := wire.CutItem(joined[size:])
			end := len(joined) - len(rest)
			if end > limit && size > 0 {
				break
			}
			size = end
		}
		spans = append(spans, nvm.Span{Data: joined[:size]})
		joined = joined[size:]
	}
	return spans
}

// Fit returns how many of the first spans go into a datagram with room for limit bytes.
func Fit(spans []nvm.Span, limit int) int {
	size := 0
	for i, span := range spans {
		if size += len(span.Data); size > limit {
			return max(i, 1)
		}
	}
	return len(spans)
}

// Datagrams returns how many such datagrams all the spans take.
func Datagrams(spans []nvm.Span, limit int) (n int) {
	for ; len(spans) > 0; n++ {
		spans = spans[Fit(spans, limit):]
	}
	return n
}

// Release gives up one reference to each span's buffer.
func Release(arena *nvm.Arena, spans []nvm.Span) {
	for _, span := range spans {
		arena.Release(span.Buffer)
	}
}
