package wire

// Records is a run of a stream's records, each added with AppendBytes.
type Records []byte

// Next removes and returns the first record. It fails at the end, and on malformed input.
func (r *Records) Next() (record []byte, ok bool) {
	record, *r, ok = cutBytes(*r)
	return record, ok
}

// StreamInfo describes a stream.
//
//	first | next | epoch | bytes | retain bytes | retain millis | birth    all varints
type StreamInfo struct {
	// The stream holds the records from First up to, but not including, Next.
	First, Next uint64
	// Epoch is the only writer allowed to append. It is 0 until the first fence.
	Epoch uint64
	// Bytes is the sum of the records' sizes.
	Bytes uint64
	// RetainBytes and RetainMillis are the stream's retention; 0 is no limit.
	RetainBytes, RetainMillis uint64
	// Birth is the index of the entry that made the stream. It tells it from an earlier one of that name.
	Birth uint64
}

// Append encodes s.
func (s *StreamInfo) Append(dst []byte) []byte {
	return AppendVarints(dst, s.First, s.Next, s.Epoch, s.Bytes, s.RetainBytes, s.RetainMillis, s.Birth)
}

// StreamInfo reads a StreamInfo.
func (d *Decoder) StreamInfo() StreamInfo {
	s := StreamInfo{
		First: d.Varint(), Next: d.Varint(), Epoch: d.Varint(), Bytes: d.Varint(),
		RetainBytes: d.Varint(), RetainMillis: d.Varint(), Birth: d.Varint(),
	}
	if s.First > s.Next {
		d.Fail()
	}
	return s
}

// ParseStream decodes a StreamInfo and checks the records, if any, that follow it.
func ParseStream(data []byte) (StreamInfo, Records, error) {
	d := NewDecoder(data)
	info := d.StreamInfo()
	records := d.rest
	for d.Len() > 0 {
		d.Bytes()
	}
	return info, records, d.Err()
}
