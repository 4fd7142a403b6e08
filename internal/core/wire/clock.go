package wire

// Replicas that support Level2 read each other's clocks with these: see package clockguard.
const (
	KindAskClock Kind = KindIndex + 1 + iota
	KindClock
)

// ClockReading is the body of a KindAskClock, and of the KindClock that answers it with the same ID.
//
//	id u64 | time u64 | agreed u64
type ClockReading struct {
	ID uint64
	// An answer has the sender's own clock, and its agreed time or 0, in Unix nanoseconds.
	Time, Agreed int64
}

// Append encodes r.
func (r ClockReading) Append(dst []byte) []byte {
	return le.AppendUint64(le.AppendUint64(le.AppendUint64(dst, r.ID), uint64(r.Time)), uint64(r.Agreed))
}

// ParseClockReading decodes a question or an answer.
func ParseClockReading(body []byte) (ClockReading, error) {
	d := NewDecoder(body)
	r := ClockReading{ID: d.U64(), Time: int64(d.U64()), Agreed: int64(d.U64())}
	return r, d.Err()
}
