// Package wire is the format of datagrams and of log entries, and the authentication of datagrams.
// Integers are little-endian; "varint" is an unsigned LEB128.
//
// packet.go has the header of every datagram. client.go and reply.go have the bodies between
// clients and replicas, and peer.go those between replicas. entry.go has what is logged, and
// ops.go and results.go the operations inside it.
//
// The only state is in a Sealer, an Opener and Cookies, each of which belongs to one thread.
//
// These always hold:
//
//   - A parser returns an error for bad input and never panics. Most return slices of their input,
//     which are valid only as long as it is.
//   - An encoding that has been released never changes, because stored entries and older replicas
//     still use it. Anything new that is logged needs a new Level.
package wire

import (
	"errors"

	"github.com/cespare/xxhash/v2"
)

// Limits on what users store.
const (
	MaxKey   = 16 << 10
	MaxValue = 4 << 20
	MaxBatch = 8 << 20
)

// Limits of the protocol.
const (
	MaxLogs = 16
	MinMTU  = 1280
	MaxMTU  = 9000
	// MaxSpans bounds the buffers, and so the datagrams, of one entry.
	MaxSpans = 48
	// MaxQuery bounds an encoded Query.
	MaxQuery = 128 << 10
	// PullWindow is how many fragments of an answer are sent before the client asks for more.
	PullWindow = 32
	// PageBytes is the size of a page of pairs or records, unless its op names another.
	PageBytes = 256 << 10
)

const ipUDPHeaders = 28

// ErrMalformed reports bytes that do not follow the format.
var ErrMalformed = errors.New("malformed message")

// MaxDatagram is the largest UDP payload at an MTU.
func MaxDatagram(mtu int) int { return mtu - ipUDPHeaders }

// MaxChunk is how much of an entry one datagram between replicas can carry.
func MaxChunk(mtu int) int { return MaxDatagram(mtu) - HeaderSize - PeerSize }

// MaxBody is the largest Request.Body: a request must still fit in a datagram
// when the leader forwards it.
func MaxBody(mtu int) int { return MaxChunk(mtu) - RequestSize }

// LogOf returns the log that orders a key or a stream name.
func LogOf(key []byte, logs int) int {
	return int(xxhash.Sum64(key) >> 32 * uint64(logs) >> 32)
}
