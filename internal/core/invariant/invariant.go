// Package invariant stops a replica whose own state contradicts itself.
//
// A crash loses nothing that was acknowledged, because recovery trusts only what is
// durable. Going on with a broken state could spread it to the other replicas.
//
// Never assert on what arrives from a client, a peer or a disk. That is bad input, and
// gets an error: a request that failed an assertion would stop every replica in turn.
package invariant

import (
	"fmt"
	"sync/atomic"
)

// Violation is the value of the panic.
type Violation string

func (v Violation) Error() string { return "invariant violated: " + string(v) }

// Assert panics unless the rule holds. It is cheap enough for any path.
func Assert(holds bool, rule string) {
	if !holds {
		panic(Violation(rule))
	}
}

// Failf panics with the values that broke a rule. Call it under an if, so that
// a sound replica does not pay for the arguments.
func Failf(format string, args ...any) { panic(Violation(fmt.Sprintf(format, args...))) }

var thorough atomic.Bool

// Thorough reports whether to run the checks that walk a whole structure.
func Thorough() bool { return thorough.Load() }

// BeThorough turns those checks on for the rest of the process. The simulator and unit tests call it.
func BeThorough() { thorough.Store(true) }
