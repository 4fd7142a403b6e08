package wire

// A replica that does not lead serves a linearizable read by asking the leader for an index. See package readindex.
const (
	KindAskIndex Kind = 0x3C + iota
	KindIndex
)

// ReadIndex is the body of both. An answer repeats its question's ID.
//
//	id u64 | index u64
type ReadIndex struct{ ID, Index uint64 }

// Append encodes r.
func (r ReadIndex) Append(dst []byte) []byte {
	return le.AppendUint64(le.AppendUint64(dst, r.ID), r.Index)
}

// ParseReadIndex decodes a question or an answer.
func ParseReadIndex(body []byte) (ReadIndex, error) {
	d := NewDecoder(body)
	r := ReadIndex{ID: d.U64(), Index: d.U64()}
	return r, d.Err()
}
