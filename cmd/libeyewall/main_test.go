package main

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/client"
)

func TestAPanicBecomesAnError(t *testing.T) {
	err := contain(func() error { panic("out of range") })
	if !errors.Is(err, client.ErrUnknownOutcome) || !strings.Contains(err.Error(), "out of range") {
		t.Errorf("got %v", err)
	}
}

func TestAnUnknownOutcomeOutranksItsCause(t *testing.T) {
	unknown := call(func() error { return client.ErrUnknownOutcome })
	for _, c := range codes {
		if got := call(func() error { return fmt.Errorf("%w; %w", c.err, client.ErrUnknownOutcome) }); got != unknown {
			t.Errorf("with %q the code is %d, want %d", c.err, got, unknown)
		}
	}
}
