package wire

import (
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"
)

// A cache talks to a shard's leader in linearizable queries: OpGetToCache for a key, and OpRevocations to
// learn what it must drop and to renew its lease. docs/cache.md has the protocol.

// CacheBuckets is how many buckets keys are hashed into. Grants and revocations name buckets, which bounds
// what a leader remembers. A collision only makes a cache read a key again.
const CacheBuckets = 1 << 18

// CacheBucket returns a key's bucket.
func CacheBucket(key []byte) uint32 { return uint32(xxhash.Sum64(key) % CacheBuckets) }

// Subscription names one leader's record of one cache, and is never 0. Its grants end with it.
//
//	zero, 8 bits | random, 40 bits | shard u16
type Subscription uint64

// NewSubscription returns a subscription in a shard.
func NewSubscription(shard uint16) Subscription {
	return Grant((Random()|1)<<16 | uint64(shard)).Subscription()
}

// Shard returns the shard whose leader gave the subscription.
func (t Subscription) Shard() uint16 { return uint16(t) }

// Ask is what an OpRevocations wants.
type Ask uint8

// The asks.
const (
	AskWait   Ask = iota // an answer once there is a revocation, or after the query's Wait
	AskRenew             // a lease, after a quorum round
	AskResign            // the end of the subscription: the cache has stopped serving
)

// RevocationsOp returns the op by which a cache says that it has obeyed the revocations up to a number.
func RevocationsOp(subscription Subscription, obeyed uint64, ask Ask) Op {
	return Op{Code: OpRevocations, ID: uint64(subscription), Offset: obeyed, Count: uint64(ask)}
}

// Revocations is the Data of an OpRevocations: all that the cache has yet to obey, up to number Through.
//
//	through varint | lease in milliseconds varint | count varint | bucket varint... | Range...
type Revocations struct {
	Through uint64
	// Lease, unless 0, runs from when the cache asked, once it has dropped what is listed here.
	Lease   time.Duration
	Buckets []uint32
	Ranges  []Range
}

// MaxCacheLease bounds how long a cache that has died can hold up a write.
const MaxCacheLease = 4 * time.Second

// Append encodes r.
func (r *Revocations) Append(dst []byte) []byte {
	dst = AppendVarints(dst, r.Through, uint64(r.Lease.Milliseconds()), uint64(len(r.Buckets)))
	for _, bucket := range r.Buckets {
		dst = binary.AppendUvarint(dst, uint64(bucket))
	}
	for _, keys := range r.Ranges {
		dst = keys.Append(dst)
	}
	return dst
}

// ParseRevocations decodes the Data of an OpRevocations. The result shares no memory with it.
func ParseRevocations(data []byte) (Revocations, error) {
	d := NewDecoder(data)
	through, millis := d.Varint(), d.Varint()
	if millis > uint64(MaxCacheLease.Milliseconds()) {
		return Revocations{}, ErrMalformed
	}
	r := Revocations{Through: through, Lease: time.Duration(millis) * time.Millisecond}
	for n := d.Varint(); n > 0 && d.Err() == nil; n-- {
		bucket := d.Varint()
		if bucket >= CacheBuckets {
			return Revocations{}, ErrMalformed
		}
		r.Buckets = append(r.Buckets, uint32(bucket))
	}
	for d.Len() > 0 {
		r.Ranges = append(r.Ranges, d.Range())
	}
	return r, d.Err()
}
