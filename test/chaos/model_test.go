package chaos_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// groupKeys is the number of keys that one call may touch, each on its own log.
const groupKeys = 3

// values is a group's state. Every value written is positive, so 0 means absent.
type values [groupKeys]int64

type verb uint8

const (
	get verb = iota
	put
	remove
	increment
	ifEqual
)

// step is one operation on one key.
type step struct {
	verb verb
	key  uint8
	arg  int64
}

func (s step) String() string {
	return fmt.Sprintf("%s(%c, %d)", [...]string{"get", "put", "remove", "increment", "ifEqual"}[s.verb], 'a'+s.key, s.arg)
}

// call is some steps that take effect together or not at all, and what came of them.
type call struct {
	steps      []step
	begin, end time.Duration
	// results has what each get and increment returned, and 0 for other steps.
	results []int64
	// refused says that a condition failed; unknown, that no answer came.
	refused, unknown bool
}

func (c *call) apply(before values) (possible bool, after values) {
	after, possible = before, true
	for i, s := range c.steps {
		var result int64
		switch value := &after[s.key]; s.verb {
		case get:
			result = *value
		case put:
			*value = s.arg
		case remove:
			*value = 0
		case increment:
			*value += s.arg
			result = *value
		case ifEqual:
			if *value != s.arg {
				return c.unknown || c.refused, before
			}
		}
		possible = possible && (c.unknown || !c.refused && c.results[i] == result)
	}
	return possible, after
}

var model = porcupine.Model{
	Init: func() any { return values{} },
	Step: func(state, input, _ any) (bool, any) { return input.(*call).apply(state.(values)) },
}

var (
	errNotLinearizable = errors.New("the history is not linearizable")
	errInconclusive    = errors.New("the check did not finish in time")
)

// linearizable checks one group's history.
func linearizable(history []*call, limit time.Duration) error {
	operations := make([]porcupine.Operation, len(history))
	for i, c := range history {
		operations[i] = porcupine.Operation{Input: c, Call: int64(c.begin), Return: int64(c.end)}
		if c.unknown {
			// It may take effect at any later time. After all else is the same as never.
			operations[i].Return = math.MaxInt64
		}
	}
	switch porcupine.CheckOperationsTimeout(model, operations, limit) {
	case porcupine.Ok:
		return nil
	case porcupine.Illegal:
		return errNotLinearizable
	default:
		return errInconclusive
	}
}

func describe(history []*call) string {
	var text strings.Builder
	for _, c := range history {
		fmt.Fprintf(&text, "%v to %v: %v = %v, refused %v, unknown %v\n", c.begin, c.end, c.steps, c.results, c.refused, c.unknown)
	}
	return text.String()
}

func TestTheCheckerJudgesHistories(t *testing.T) {
	done := func(results []int64, steps ...step) call { return call{steps: steps, results: results} }
	sees := func(a, b int64) call { return done([]int64{a, b}, step{get, 0, 0}, step{get, 1, 0}) }
	both := []step{{put, 0, 7}, {put, 1, 7}}
	swap := []step{{ifEqual, 0, 7}, {put, 0, 8}}
	batch, maybe := done([]int64{0, 0}, both...), call{steps: both, unknown: true}
	maybeAdd := call{steps: []step{{increment, 0, 1}}, unknown: true}
	for name, test := range map[string]struct {
		calls []call
		want  error
	}{
		"a whole batch":                    {[]call{batch, sees(7, 7)}, nil},
		"half a batch":                     {[]call{batch, sees(7, 0)}, errNotLinearizable},
		"a lost write":                     {[]call{batch, sees(0, 0)}, errNotLinearizable},
		"a removed key that comes back":    {[]call{batch, done([]int64{0}, step{remove, 0, 0}), sees(7, 7)}, errNotLinearizable},
		"a swap from the wrong value":      {[]call{done([]int64{0, 0}, swap...)}, errNotLinearizable},
		"a swap refused for nothing":       {[]call{batch, {steps: swap, refused: true}}, errNotLinearizable},
		"an unknown batch that never runs": {[]call{maybe, sees(0, 0)}, nil},
		"an unknown batch that runs late":  {[]call{maybe, sees(0, 0), sees(7, 7)}, nil},
		"an unknown batch that is undone":  {[]call{maybe, sees(7, 7), sees(0, 0)}, errNotLinearizable},
		"half an unknown batch":            {[]call{maybe, sees(0, 7)}, errNotLinearizable},
		"an unknown increment, twice":      {[]call{maybeAdd, sees(2, 0)}, errNotLinearizable},
	} {
		var history []*call
		for i, c := range test.calls {
			c.begin, c.end = time.Duration(2*i), time.Duration(2*i+1)
			history = append(history, &c)
		}
		if err := linearizable(history, checkLimit); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

func TestAnInconclusiveCheckFails(t *testing.T) {
	// No subset of these sums to an odd number, and there are 2^50 to try.
	history := []*call{{steps: []step{{get, 0, 0}}, results: []int64{1}, begin: 1, end: 2}}
	for i := range 50 {
		history = append(history, &call{steps: []step{{increment, 0, 2 << i}}, unknown: true})
	}
	if err := linearizable(history, 20*time.Millisecond); !errors.Is(err, errInconclusive) {
		t.Fatal(err)
	}
}

// doctored returns a history whose last read saw a value that no calls can have made.
func doctored(history []*call) []*call {
	last := *history[len(history)-1]
	last.results = slices.Clone(last.results)
	last.results[0] += incrementBy / 2
	return append(slices.Clone(history[:len(history)-1]), &last)
}
