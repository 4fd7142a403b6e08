//go:build ruleguard

// Package gorules holds the lint rules that no linter has a setting for. gocritic reads
// this file, and .golangci.yml says where each rule holds.
package gorules

import "github.com/quasilyte/go-ruleguard/dsl"

func goStatement(m dsl.Matcher) {
	m.Match(`go $_($*_)`).
		Report(`the core hands background work to host.Runner, so that the simulator chooses when it runs`)
}
