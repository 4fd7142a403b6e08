package state

import (
	"bytes"
	"errors"
	"strconv"

	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/internal/wire"
)

func (s *State) writeBlind(op *wire.Op, counts *wire.Counts) {
	switch op.Code {
	case wire.OpReplicate:
		counts.Replicates++
		return
	case wire.OpPut:
		counts.Puts++
		s.put(op.Key, op.Value)
	case wire.OpDelete:
		s.batch.Delete(store.Keys, op.Key)
	default:
		end := op.Value
		if len(end) == 0 {
			// The store needs a bound. This one is above every key so far, and nearly always short.
			end = highest[:max(s.progress.highBytes+1, 16)]
			// Only lower keys remain, so one odd key does not make every later bound long.
			for !bytes.HasPrefix(op.Key, highest[:s.progress.highBytes]) {
				s.progress.highBytes--
			}
		}
		if bytes.Compare(op.Key, end) < 0 {
			s.batch.DeleteRange(store.Keys, op.Key, end)
		}
	}
	s.changed = true
}

var highest = bytes.Repeat([]byte{0xFF}, wire.MaxKey+1)

func (s *State) put(key, value []byte) {
	for bytes.HasPrefix(key, highest[:s.progress.highBytes+1]) {
		s.progress.highBytes++
	}
	s.batch.Put(store.Keys, key, value)
	s.changed = true
}

// stepKey executes an op that reads a key.
func (s *State) stepKey(op *wire.Op) (wire.Result, error) {
	value, found, err := s.read(func() ([]byte, bool, error) {
		value, found, known := s.overlay.get(s.batch, op.Key)
		var err error
		if !known {
			value, found, err = get(s.cfg.Store, store.Keys, op.Key)
		}
		if op.Code == wire.OpExists || op.Code == wire.OpAbsent || op.Code == wire.OpPresent {
			value = nil // spare the journal
		}
		return value, found, err
	})
	if err != nil {
		return wire.Result{}, err
	}
	var holds bool
	switch op.Code {
	case wire.OpGet, wire.OpExists:
		return lookupResult(value, found), nil
	case wire.OpIncrement:
		return s.increment(op, value, found), nil
	case wire.OpAbsent:
		holds = !found
	case wire.OpPresent:
		holds = found
	default:
		holds = found && bytes.Equal(value, op.Value)
	}
	if !holds {
		return wire.Result{Outcome: wire.ConditionFailed}, nil
	}
	return wire.Result{}, nil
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

func (s *State) increment(op *wire.Op, value []byte, found bool) wire.Result {
	var (
		text [len("-9223372036854775808")]byte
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
	return wire.Result{Number: uint64(sum)}
}
