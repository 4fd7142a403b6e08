package wire

import "errors"

// Marks is what a request's seal says of its sender's rights. The leader logs them in the request,
// and the state machine refuses. The leader cannot refuse by itself: the request may be a repeat of
// one that has run, and a refusal uses up a seq of the session. Marks belong to Level2.
type Marks uint8

// The marks, which are the top bits of a request's flags.
const (
	// MustEncrypt marks a client that cannot encrypt, in a cluster that does.
	MustEncrypt Marks = 0x20 << iota
	// ReadOnly marks the holder of a read-only key.
	ReadOnly
	// FromHost marks the holder of a replica key.
	FromHost

	allMarks = MustEncrypt | ReadOnly | FromHost
)

// Sessions store these texts, so they are part of the format.
var (
	ErrMustEncrypt = errors.New("this cluster encrypts its datagrams, and this client is too old to: use a newer release of Eyewall")
	ErrReadOnly    = errors.New("this client's key is read-only")
	ErrHostsOnly   = errors.New("only the cluster's own hosts may ask for that")
)

const (
	// harmlessOps change no data, though they go through the log.
	harmlessOps CodeSet = 1<<OpSnapshot | 1<<OpRenew | 1<<OpGet | 1<<OpExists | 1<<OpTTL | 1<<OpAbsent | 1<<OpPresent | 1<<OpEqual | 1<<OpTick
	// readingSteps are the steps of a transaction that only reads. The state machine checks that it does.
	readingSteps CodeSet = 1<<OpPrepare | 1<<OpFinish
	// hostOps are refused without FromHost.
	hostOps CodeSet = 1<<OpInquire | 1<<OpYield | 1<<OpShed | 1<<OpAbsorb | 1<<OpExtend | 1<<OpSetMap
)

// Check says why a request with these ops is refused, if it is.
func (m Marks) Check(ops CodeSet) error {
	switch {
	case m&MustEncrypt != 0:
		return ErrMustEncrypt
	case m&ReadOnly != 0 && ops&^(harmlessOps|readingSteps) != 0:
		return ErrReadOnly
	case m&FromHost == 0 && ops&hostOps != 0:
		return ErrHostsOnly
	}
	return nil
}

// AddTo marks an encoded request item.
func (m Marks) AddTo(item []byte) { item[itemHeader] |= byte(m) }

// A read-only client may use only the sessions whose ids start with these bits. It could otherwise
// put a piece into a writer's request, or use up a seq whose answer the writer would take for its own.
const (
	readOnlySessions = 0xE7E7E7
	sessionBits      = 40
)

// NewSession returns the id for a new session of a client with the marks.
func (m Marks) NewSession() uint64 {
	if m&ReadOnly != 0 {
		return readOnlySessions<<sessionBits | Random()>>(64-sessionBits)
	}
	for {
		if id := Random(); !ReadOnly.Allows(id) {
			return id
		}
	}
}

// Allows reports whether a client with the marks may use a session.
func (m Marks) Allows(session uint64) bool {
	return m&ReadOnly == 0 || session>>sessionBits == readOnlySessions
}

// Harmless reports whether the ops change no data.
func (s CodeSet) Harmless() bool { return s&^harmlessOps == 0 }
