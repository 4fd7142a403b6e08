package control

import (
	"context"
	"errors"
	"fmt"
	"net/http"
)

// Code classifies an Error. It is the reply's HTTP status.
type Code int

// The codes.
const (
	// Invalid means that the request is wrong, and would be on any replica.
	Invalid Code = http.StatusBadRequest
	// Forbidden means that the caller's key has the wrong role.
	Forbidden Code = http.StatusForbidden
	// NotFound means that the route, or what it was asked for, does not exist.
	NotFound Code = http.StatusNotFound
	// Refused means that the request is unsafe or impossible as the cluster stands.
	Refused Code = http.StatusConflict
	// Unavailable means "not here, or not now": try the leader, or again.
	Unavailable Code = http.StatusServiceUnavailable
	// Failed is anything else.
	Failed Code = http.StatusInternalServerError
)

// ErrUnreachable marks a call that got no whole reply. It may have taken effect.
var ErrUnreachable = errors.New("no answer")

// Error is a replica's refusal of a request.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an *Error for a handler to return.
func Errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// CodeOf returns the code of the *Error in err, Unavailable if there was no
// answer, and otherwise Failed.
func CodeOf(err error) Code {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	if errors.Is(err, ErrUnreachable) {
		return Unavailable
	}
	return Failed
}

func asError(err error) *Error {
	code := CodeOf(err)
	// A handler is cancelled when its replica shuts down, and another may serve.
	if code == Failed && (errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)) {
		code = Unavailable
	}
	return &Error{Code: code, Message: err.Error()}
}
