package client

import (
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Errors about the data. Test for them with errors.Is.
var (
	ErrNotFound        = errors.New("key not found")
	ErrConditionFailed = errors.New("condition failed")
	ErrNotInteger      = errors.New("the value is not a decimal 64-bit integer")
	ErrOverflow        = errors.New("the increment would overflow")
	ErrNoStream        = errors.New("no such stream")
	// ErrFenced means that another Writer has taken the stream over.
	ErrFenced = errors.New("the stream belongs to another writer")
	// ErrWrongOffset and ErrTrimmed come in an OffsetError.
	ErrWrongOffset = errors.New("the stream is not at the expected offset")
	ErrTrimmed     = errors.New("the records have been trimmed")
	// ErrRefused carries the state machine's own reason.
	ErrRefused = errors.New("refused")
	// ErrDamaged means that no replica could read the data. It never means "absent".
	ErrDamaged = caller.ErrDamaged
)

// Errors about the call.
var (
	// ErrTooLarge names the limit that a call or its results would break.
	ErrTooLarge = errors.New("too large")
	ErrInvalid  = caller.ErrInvalid
	// ErrSnapshotExpired means that no replica holds the snapshot any more.
	ErrSnapshotExpired = caller.ErrNoSnapshot
	ErrForeignToken    = errors.New("the token is from another cluster")
	// ErrUnavailable means that the cluster did not answer in time. The error
	// also matches context.DeadlineExceeded if a deadline ended the call.
	ErrUnavailable = caller.ErrUnavailable
	// ErrUnknownOutcome accompanies the error of a write that may have taken
	// effect, or may yet.
	ErrUnknownOutcome = caller.ErrUnknownOutcome
	// ErrQueueFull means that Config.MaxPending calls are under way, and that the
	// deadline passed, or that a callback would have had to wait for room.
	ErrQueueFull = caller.ErrFull
	ErrClosed    = caller.ErrClosed
)

// OffsetError says where a stream stands.
type OffsetError struct {
	// Err is ErrTrimmed or ErrWrongOffset.
	Err error
	// Offset is the stream's first offset for the one, and its next for the other.
	Offset uint64
}

func (e *OffsetError) Error() string {
	if errors.Is(e.Err, ErrTrimmed) {
		return fmt.Sprintf("%v: the first offset is %d", e.Err, e.Offset)
	}
	return fmt.Sprintf("%v: the next offset is %d", e.Err, e.Offset)
}

func (e *OffsetError) Unwrap() error { return e.Err }

// BatchError names the operation that made a batch fail.
type BatchError struct {
	// Index counts the batch's operations from 0.
	Index int
	Err   error
}

func (e *BatchError) Error() string { return fmt.Sprintf("batch operation %d: %v", e.Index, e.Err) }

func (e *BatchError) Unwrap() error { return e.Err }

// limitError matches ErrTooLarge, in words of its own.
type limitError struct{ error }

func (limitError) Unwrap() error { return ErrTooLarge }

func tooLarge(what string, size int, limit string) error {
	return limitError{fmt.Errorf("%s of %d bytes is over the limit of %s", what, size, limit)}
}

func check(op *wire.Op) error {
	err := op.Check()
	switch {
	case err == nil:
		return nil
	case len(op.Key) == 0 && (op.Code == wire.OpAppend || len(op.Value) == 0): // a stream with no name
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return limitError{err}
}

// failure returns the error, if any, that a result stands for.
func failure(r wire.Result) error {
	switch r.Outcome {
	case wire.OK, wire.Found, wire.Missing:
		return nil
	case wire.ConditionFailed:
		return ErrConditionFailed
	case wire.NotInteger:
		return ErrNotInteger
	case wire.Overflow:
		return ErrOverflow
	case wire.Fenced:
		return ErrFenced
	case wire.WrongOffset:
		return &OffsetError{Err: ErrWrongOffset, Offset: r.Number}
	case wire.Trimmed:
		return &OffsetError{Err: ErrTrimmed, Offset: r.Number}
	case wire.NoStream:
		return ErrNoStream
	case wire.TooLarge:
		return limitError{fmt.Errorf("the results are over the limit of %d MiB", wire.MaxResults>>20)}
	case wire.Damaged:
		return ErrDamaged
	default:
		return fmt.Errorf("%w: %s", ErrRefused, r.Data)
	}
}
