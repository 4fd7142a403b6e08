package chunks

import "github.com/eyewall-io/eyewall/internal/core/invariant"

func init() { invariant.BeThorough() }
