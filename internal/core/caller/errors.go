package caller

import (
	"context"
	"errors"
	"fmt"
)

// Why a call fails as a whole. Package client documents them.
var (
	ErrClosed         = errors.New("the client is closed")
	ErrFull           = errors.New("too many calls are pending")
	ErrUnavailable    = errors.New("the cluster is unavailable")
	ErrUnknownOutcome = errors.New("the write's outcome is unknown")
	ErrInvalid        = errors.New("invalid request")
	ErrDamaged        = errors.New("the data is damaged")
	ErrNoSnapshot     = errors.New("the snapshot has expired")
)

var errSessionExpired = fmt.Errorf("%w: it forgot this client's session before an answer got through", ErrUnavailable)

// errMoved marks a request whose calls are to be routed again.
var errMoved = errors.New("the shard has changed")

// timeoutError says what seemed to be wrong when time ran out.
type timeoutError string

func (e timeoutError) Error() string { return ErrUnavailable.Error() + ": " + string(e) }

func (timeoutError) Unwrap() []error { return []error{ErrUnavailable, context.DeadlineExceeded} }

// explain adds what the Caller knows to the reason why a call was given up.
func explain(cause error, k *call, sent bool, trouble func() string) error {
	if errors.Is(cause, context.DeadlineExceeded) {
		cause = timeoutError(trouble())
	}
	switch {
	case k.read || k.Harmless:
		return cause
	case sent:
		return fmt.Errorf("%w; %w", cause, ErrUnknownOutcome)
	}
	return fmt.Errorf("%w; the write was not applied", cause)
}
