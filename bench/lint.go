//go:build ruleguard

// Package bench keeps in this module what the linter needs to read ../scripts/lint/rules.go.
package bench

import _ "github.com/quasilyte/go-ruleguard/dsl"
