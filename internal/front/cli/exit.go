package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/dataplane/dpdk"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

// Exit codes.
const (
	exitNo          = 1 // not found, condition failed, or replicas differ
	exitUsage       = 2 // bad usage or input
	exitUnavailable = 3
	exitOther       = 4
)

type exitError struct {
	code int
	err  error
}

func (e *exitError) Error() string { return e.err.Error() }
func (e *exitError) Unwrap() error { return e.err }

// withExit gives an error its exit code. It passes nil through.
func withExit(code int, err error) error {
	if err == nil {
		return nil
	}
	return &exitError{code: code, err: err}
}

func usagef(format string, args ...any) error {
	return withExit(exitUsage, fmt.Errorf(format, args...))
}

func exitCode(err error) int {
	if e, ok := errors.AsType[*exitError](err); ok {
		return e.code
	}
	if code := clientExitCode(err); code != 0 {
		return code
	}
	_, badFile := errors.AsType[*textfile.Error](err)
	switch code := control.CodeOf(err); {
	case badFile, errors.Is(err, dpdk.ErrArguments), code == control.Invalid, code == control.Refused, code == control.Forbidden:
		return exitUsage
	case code == control.Unavailable, errors.Is(err, context.DeadlineExceeded):
		return exitUnavailable
	}
	return exitOther
}
