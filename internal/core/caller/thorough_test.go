package caller

import "github.com/eyewall-io/eyewall/internal/core/invariant"

func init() { invariant.BeThorough() }
