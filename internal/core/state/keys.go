package state

import (
	"bytes"
	"errors"
	"math"
	"strconv"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// writeBlind executes one of the blindOps.
func (s *State) writeBlind(op *wire.Op, counts *wire.Counts) {
	switch op.Code {
	case wire.OpReplicate:
		counts.Replicates++
		return
	case wire.OpTick:
		return
	case wire.OpPut:
		counts.Puts++
		s.put(op.Key, op.Value)
		s.clearDeadline(op.Key)
	case wire.OpPutExpiring:
		counts.Puts++
		s.put(op.Key, op.Value)
		s.setDeadline(op.Key, s.deadlineIn(op))
	case wire.OpSetDeadline:
		s.setDeadline(op.Key, op.Offset)
	case wire.OpDelete:
		s.batch.Delete(store.Keys, op.Key)
		s.clearDeadline(op.Key)
	case wire.OpDeleteRange:
		end := op.Value
		if len(end) == 0 {
			// The store needs a bound. This one is above every key so far, and nearly always short.
			end = aboveAll(s.progress.highBytes)
			// Only lower keys remain, so one odd key does not make every later bound long.
			s.progress.highBytes = min(s.progress.highBytes, highBytesOf(op.Key))
		}
		if bytes.Compare(op.Key, end) < 0 {
			s.batch.DeleteRange(store.Keys, op.Key, end)
			s.clearDeadlines(op.Range())
		}
	default:
		invariant.Failf("%v is in blindOps, and has no case in writeBlind", op.Code)
	}
	s.changed = true
}

var highest = bytes.Repeat([]byte{0xFF}, wire.MaxKey+1)

// aboveAll returns a bound above every key that starts with at most so many bytes of 0xFF.
func aboveAll(highBytes uint64) []byte { return highest[:max(highBytes+1, 16)] }

// highBytesOf returns how many bytes of 0xFF start a key.
func highBytesOf(key []byte) (n uint64) {
	for n < uint64(len(key)) && key[n] == 0xFF {
		n++
	}
	return n
}

func (s *State) put(key, value []byte) {
	s.progress.highBytes = max(s.progress.highBytes, highBytesOf(key))
	s.batch.Put(store.Keys, key, value)
	s.changed = true
}

// stepKey executes an op that reads a key.
func (s *State) stepKey(op *wire.Op) (wire.Result, error) {
	value, found, err := s.read(func() ([]byte, bool, error) {
		need := bytesNeeded(op)
		if value, found, known := s.overlay.get(s.batch, op.Key); known {
			return value[:min(len(value), need)], found, nil
		}
		return s.prefixes.get(s.cfg.Store, op.Key, need)
	})
	if err != nil {
		return wire.Result{}, err
	}
	var deadline uint64
	if found {
		var expired bool
		if deadline, expired, err = s.judge(op); err != nil {
			return wire.Result{}, err
		} else if expired {
			value, found = nil, false
		}
	}
	var holds bool
	switch op.Code {
	case wire.OpGet, wire.OpExists:
		return lookupResult(value, found), nil
	case wire.OpIncrement:
		return s.increment(op, value, found, deadline), nil
	case wire.OpTTL:
		return timeToLive(found, deadline, s.present()), nil
	case wire.OpExpire:
		if found {
			s.setDeadline(op.Key, s.deadlineIn(op))
		}
		return lookupResult(nil, found), nil
	case wire.OpAbsent:
		holds = !found
	case wire.OpPresent:
		holds = found
	case wire.OpEqual:
		holds = found && bytes.Equal(value, op.Value)
	default:
		invariant.Failf("%v is allowed in writes, and has no case in step or stepKey", op.Code)
	}
	if !holds {
		return wire.Result{Outcome: wire.ConditionFailed}, nil
	}
	return wire.Result{}, nil
}

const longestInteger = len("-9223372036854775808")

// bytesNeeded returns how much of a value's start decides an op. Reading and
// journaling no more keeps a small op cheap, however large the value.
// An op with no case here learns only whether its key exists.
func bytesNeeded(op *wire.Op) int {
	switch op.Code {
	case wire.OpGet:
		return math.MaxInt
	case wire.OpEqual:
		return len(op.Value) + 1
	case wire.OpIncrement:
		return longestInteger + 1
	}
	return 0
}

func get(r store.Reader, f store.Family, key []byte) (value []byte, found bool, err error) {
	value, err = r.Get(f, key)
	if errors.Is(err, store.ErrNotFound) {
		return nil, false, nil
	}
	return value, err == nil, err
}

func lookupResult(value []byte, found bool) wire.Result {
	if !found {
		return wire.Result{Outcome: wire.Missing}
	}
	return wire.Result{Outcome: wire.Found, Data: value}
}

func (s *State) increment(op *wire.Op, value []byte, found bool, deadline uint64) wire.Result {
	var (
		text [longestInteger]byte
		old  int64
	)
	if found {
		// Like Redis, accept only a number's one canonical form: no "+1", "01" or "-0".
		old, _ = strconv.ParseInt(string(value[:min(len(value), len(text))]), 10, 64)
		if !bytes.Equal(strconv.AppendInt(text[:0], old, 10), value) {
			return wire.Result{Outcome: wire.NotInteger}
		}
	}
	sum := old + op.Delta
	if (sum < old) != (op.Delta < 0) {
		return wire.Result{Outcome: wire.Overflow}
	}
	s.put(op.Key, strconv.AppendInt(text[:0], sum, 10))
	s.keepDeadline(op.Key, deadline)
	return wire.Result{Number: uint64(sum)}
}
