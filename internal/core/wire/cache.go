package wire

import (
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"
)

// A cache talks to a shard's leader in linearizable queries: OpGetToCache for a key, and OpRecalls to
// learn what it must drop and to renew its lease. docs/cache.md has the protocol.

// CacheBuckets is how many buckets keys are hashed into. Grants and recalls name buckets, which bounds
// what a leader remembers. A collision only makes a cache read a key again.
const CacheBuckets = 1 << 18

// CacheBucket returns a key's bucket.
func CacheBucket(key []byte) uint32 { return uint32(xxhash.Sum64(key) % CacheBuckets) }

// Tenure names one leader's record of one cache, and is never 0. Its grants end with it.
//
//	random, 48 bits | shard u16
type Tenure uint64

// NewTenure returns a tenure in a shard.
func NewTenure(shard uint16) Tenure { return Tenure((Random()|1)<<16 | uint64(shard)) }

// Shard returns the shard whose leader gave the tenure.
func (t Tenure) Shard() uint16 { return uint16(t) }

// Ask is what an OpRecalls wants.
type Ask uint8

// The asks.
const (
	AskWait   Ask = iota // an answer once there is a recall, or after the query's Wait
	AskRenew             // a lease, after a quorum round
	AskResign            // the end of the tenure: the cache has stopped serving
)

// RecallsOp returns the op by which a cache says that it has obeyed the recalls up to a number.
func RecallsOp(tenure Tenure, obeyed uint64, ask Ask) Op {
	return Op{Code: OpRecalls, ID: uint64(tenure), Offset: obeyed, Count: uint64(ask)}
}

// Recalls is the Data of an OpRecalls: all that the cache has yet to obey, up to number Through.
//
//	through varint | lease in milliseconds varint | count varint | bucket varint... | Range...
type Recalls struct {
	Through uint64
	// Lease, unless 0, runs from when the cache asked, once it has dropped what is listed here.
	Lease   time.Duration
	Buckets []uint32
	Ranges  []Range
}

// MaxCacheLease bounds how long a cache that has died can hold up a write.
const MaxCacheLease = 4 * time.Second

// Append encodes r.
func (r *Recalls) Append(dst []byte) []byte {
	dst = AppendVarints(dst, r.Through, uint64(r.Lease.Milliseconds()), uint64(len(r.Buckets)))
	for _, bucket := range r.Buckets {
		dst = binary.AppendUvarint(dst, uint64(bucket))
	}
	for _, keys := range r.Ranges {
		dst = keys.Append(dst)
	}
	return dst
}

// ParseRecalls decodes the Data of an OpRecalls. The result shares no memory with it.
func ParseRecalls(data []byte) (Recalls, error) {
	d := NewDecoder(data)
	through, millis := d.Varint(), d.Varint()
	if millis > uint64(MaxCacheLease.Milliseconds()) {
		return Recalls{}, ErrMalformed
	}
	r := Recalls{Through: through, Lease: time.Duration(millis) * time.Millisecond}
	for n := d.Varint(); n > 0 && d.Err() == nil; n-- {
		bucket := d.Varint()
		if bucket >= CacheBuckets {
			return Recalls{}, ErrMalformed
		}
		r.Buckets = append(r.Buckets, uint32(bucket))
	}
	for d.Len() > 0 {
		r.Ranges = append(r.Ranges, d.Range())
	}
	return r, d.Err()
}
