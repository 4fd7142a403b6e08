package wire

// ReadIndex is the body of a KindAskIndex, and of the KindIndex that answers it with the same ID.
// A replica that does not lead needs one to serve a linearizable read: see package readindex.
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
