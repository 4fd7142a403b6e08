//go:build !linux

package oshost

import "errors"

const directFlag = 0

func (osFile) Reserve(int64) error { return errors.ErrUnsupported }
