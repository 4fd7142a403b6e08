package wire

import (
	"encoding/binary"
	"math/bits"
)

// Position names an entry of a log.
type Position struct{ Index, Term uint64 }

// Mask is a set of logs.
type Mask uint32

// AllLogs is the set of a cluster's logs.
func AllLogs(logs int) Mask { return 1<<logs - 1 }

// Has reports whether log is in the set.
func (m Mask) Has(log int) bool { return m>>log&1 != 0 }

// Home returns the lowest log of a set that is not empty. A request or a query that spans several
// logs is sent to that one.
func (m Mask) Home() int { return bits.TrailingZeros32(uint32(m)) }

// Several reports whether the set has more than one log.
func (m Mask) Several() bool { return m&(m-1) != 0 }

// Vector holds a number for each log.
//
//	count u8 | varint...    trailing zeros are left out
type Vector [MaxLogs]uint64

// MaxVectorSize bounds an encoded Vector.
const MaxVectorSize = 1 + MaxLogs*binary.MaxVarintLen64

// Merge raises v to at least o.
func (v *Vector) Merge(o *Vector) {
	for i := range v {
		v[i] = max(v[i], o[i])
	}
}

// Covers reports whether v is at least o on the logs of m.
func (v *Vector) Covers(o *Vector, m Mask) bool {
	for i := range v {
		if m.Has(i) && v[i] < o[i] {
			return false
		}
	}
	return true
}

// Append encodes v.
func (v *Vector) Append(dst []byte) []byte {
	n := len(v)
	for n > 0 && v[n-1] == 0 {
		n--
	}
	dst = append(dst, byte(n))
	for _, x := range v[:n] {
		dst = binary.AppendUvarint(dst, x)
	}
	return dst
}

// Vector reads a Vector.
func (d *Decoder) Vector() (v Vector) {
	n := int(d.U8())
	if n > MaxLogs {
		d.Fail()
		return v
	}
	for i := range n {
		v[i] = d.Varint()
	}
	return v
}
