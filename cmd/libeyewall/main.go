// Command libeyewall is the C library. Its contract is include/eyewall.h.
//
// It also holds the Go half of the RocksDB plugin, because a process can have
// only one Go runtime. The two headers are linked into this folder so that Go's
// build cache sees them change.
package main

// #cgo CFLAGS: -Wall -Wextra -Werror -Wno-unused-parameter
// #include "glue.h"
// #include "bridge.h"
import "C"

import (
	"errors"
	"fmt"
	"math"
	"unsafe"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/front/plugin/dbfs"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/storage/writebatch"
)

func main() {}

var (
	errInvalid = errors.New("invalid argument")
	errNotOpen = errors.New("is not open")
	errIdle    = errors.New("no record came in time")
)

// codes is searched in order, because an error can match several.
var codes = []struct {
	err  error
	code C.eyewall_code
}{
	{client.ErrUnknownOutcome, C.EYEWALL_UNKNOWN_OUTCOME},
	{client.ErrNotFound, C.EYEWALL_NOT_FOUND},
	{client.ErrNoStream, C.EYEWALL_NOT_FOUND},
	{client.ErrConditionFailed, C.EYEWALL_CONDITION_FAILED},
	{client.ErrFenced, C.EYEWALL_FENCED},
	{client.ErrWrongOffset, C.EYEWALL_WRONG_OFFSET},
	{client.ErrTrimmed, C.EYEWALL_TRIMMED},
	{client.ErrTooOld, C.EYEWALL_TRIMMED},
	{client.ErrFeedOff, C.EYEWALL_INVALID},
	{client.ErrForeignToken, C.EYEWALL_INVALID},
	{errIdle, C.EYEWALL_IDLE},
	{errInvalid, C.EYEWALL_INVALID},
	{client.ErrInvalid, C.EYEWALL_INVALID},
	{writebatch.ErrMalformed, C.EYEWALL_INVALID},
	{client.ErrTooLarge, C.EYEWALL_TOO_LARGE},
	{writebatch.ErrUnsupported, C.EYEWALL_UNSUPPORTED},
	{errNotOpen, C.EYEWALL_CLOSED},
	{client.ErrClosed, C.EYEWALL_CLOSED},
	{client.ErrUnavailable, C.EYEWALL_UNAVAILABLE},
	{client.ErrSnapshotExpired, C.EYEWALL_UNAVAILABLE},
	{client.ErrDamaged, C.EYEWALL_DAMAGED},
	{host.ErrDamaged, C.EYEWALL_DAMAGED},
	{errors.ErrUnsupported, C.EYEWALL_UNSUPPORTED},
	{dbfs.ErrAbsent, C.EYEWALL_PATH_ABSENT},
	{paths.ErrLocal, C.EYEWALL_PATH_LOCAL},
}

// call runs the body of an exported function. Whatever could panic belongs in it.
func call(body func() error) C.eyewall_code {
	err := contain(body)
	if err == nil {
		return C.EYEWALL_OK
	}
	code := C.eyewall_code(C.EYEWALL_FAILED)
	for _, c := range codes {
		if errors.Is(err, c.err) {
			code = c.code
			break
		}
	}
	if code != C.EYEWALL_PATH_LOCAL {
		text := err.Error()
		C.glue_set_message((*C.char)(unsafe.Pointer(unsafe.StringData(text))), C.size_t(len(text)))
	}
	return code
}

// contain keeps a panic from unwinding into C.
func contain(body func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("a bug in Eyewall: %v; %w", cause, client.ErrUnknownOutcome)
		}
	}()
	return body()
}

// reset makes an output zero, which it stays if the call fails.
func reset[T any](output *T) {
	if output != nil {
		var zero T
		*output = zero
	}
}

// arguments converts a call's arguments, and keeps the first that is bad.
type arguments struct{ err error }

func (a *arguments) fail(err error) {
	if a.err == nil {
		a.err = err
	}
}

// need refuses a pointer that is NULL.
func (a *arguments) need(name string, given bool) {
	if !given {
		a.fail(fmt.Errorf("%w: %s is NULL", errInvalid, name))
	}
}

// bytes borrows C's memory until the call returns.
func (a *arguments) bytes(name string, b C.eyewall_bytes) []byte {
	switch {
	case b.size > math.MaxInt32:
		a.fail(fmt.Errorf("%w: %s has %d bytes", client.ErrTooLarge, name, b.size))
	case b.data != nil:
		return unsafe.Slice((*byte)(b.data), b.size)
	case b.size > 0:
		a.fail(fmt.Errorf("%w: %s is NULL but has %d bytes", errInvalid, name, b.size))
	}
	return nil
}

func (a *arguments) records(records *C.const_bytes, count C.size_t) (list [][]byte) {
	switch {
	case count > client.MaxBatch:
		a.fail(fmt.Errorf("%w: %d records do not fit in a batch", client.ErrTooLarge, count))
	case records == nil && count > 0:
		a.need("records", false)
	default:
		for _, record := range unsafe.Slice(records, count) {
			list = append(list, a.bytes("a record", record))
		}
	}
	return list
}

func (a *arguments) text(name string, text *C.const_char) string {
	a.need(name, text != nil)
	return goString(text)
}

func goString(text *C.const_char) string { return C.GoString(text) }

func lend(b []byte) unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(b)) }

func fill(buffer *C.eyewall_buffer, data []byte) error {
	if !C.glue_fill_buffer(buffer, lend(data), C.size_t(len(data))) {
		return fmt.Errorf("no memory for %d bytes", len(data))
	}
	return nil
}
