//go:build !linux

package mapped

import (
	"errors"
	"fmt"
	"os"
)

// Only clients run here, and they need no mapped file.
var errNotLinux = fmt.Errorf("a mapped arena needs Linux: %w", errors.ErrUnsupported)

func mapSync(*os.File, int) (*File, error) { return nil, errNotLinux }

func allocate(*os.File, int) error { return errNotLinux }
