package sim

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	groupKeys = 3
	// A new group is started after this many calls, or this many with unknown outcomes, since each of
	// those doubles the checker's search.
	groupCalls, groupUnknowns = 200, 3
	// keep, in a transaction, leaves a key alone. A value of 0 is an absent key.
	keep = -1
)

// registers checks gets, puts, deletes, range deletes, compare-and-swap and
// batches for linearizability, on groups of keys that span logs.
type registers struct {
	world  *world
	groups []*group
	// sizes has the size of every value written, by its number.
	sizes []int
}

type group struct {
	keys            [groupKeys]string
	prefix          string
	seen            values
	history         []porcupine.Operation
	calls, unknowns int
}

type values [groupKeys]int

var keepAll = values{keep, keep, keep}

// transaction reads some keys and then, if those in expect match, writes some.
type transaction struct {
	read          [groupKeys]bool
	expect, write values
}

type verdict struct {
	unknown, swapped bool
	read             values
}

var registerModel = porcupine.Model{
	Init: func() any { return values{} },
	Step: func(state, input, output any) (bool, any) {
		s, t, v := state.(values), input.(transaction), output.(verdict)
		legal, matches := true, true
		for i := range s {
			legal = legal && (!t.read[i] || v.read[i] == s[i])
			matches = matches && (t.expect[i] == keep || t.expect[i] == s[i])
		}
		for i, value := range t.write {
			if matches && value != keep {
				s[i] = value
			}
		}
		return v.unknown || legal && v.swapped == matches, s
	},
}

func newRegisters(w *world) *registers { return &registers{world: w, sizes: []int{0}} }

func (r *registers) group() *group {
	if n := len(r.groups); n == 0 || r.groups[n-1].calls >= groupCalls || r.groups[n-1].unknowns >= groupUnknowns {
		g := &group{prefix: fmt.Sprintf("register%d/", n)}
		for i := range g.keys {
			g.keys[i] = r.world.keyOn(i+n, g.prefix+strconv.Itoa(i))
		}
		r.groups = append(r.groups, g)
	}
	return r.groups[len(r.groups)-1]
}

// newValue is mostly small, and at times takes many datagrams or several entries.
func (r *registers) newValue() int {
	size := r.world.rand.IntN(200)
	if r.world.oneIn(16) {
		size = r.world.rand.IntN(pick(r.world.rand, 3000, 3000, 12000, 80000))
	}
	r.sizes = append(r.sizes, size)
	return len(r.sizes) - 1
}

func (r *registers) text(value int) string {
	unit := strconv.Itoa(value) + "."
	return strings.Repeat(unit, r.sizes[value]/len(unit)+1)
}

func (r *registers) parse(result wire.Result) int {
	if result.Outcome == wire.Missing {
		return 0
	}
	number, _, _ := strings.Cut(string(result.Data[:min(len(result.Data), 12)]), ".")
	value, err := strconv.Atoi(number)
	if err != nil || value <= 0 || value >= len(r.sizes) || r.text(value) != string(result.Data) {
		r.world.failf("a get returned a value that nobody wrote: %v, %d bytes, %.40q", result.Outcome, len(result.Data), result.Data)
	}
	return value
}

func (r *registers) act(c *client, done func()) {
	w, g := r.world, r.group()
	t, key := transaction{expect: keepAll, write: keepAll}, w.rand.IntN(groupKeys)
	switch w.rand.IntN(12) {
	case 0, 1:
		t.read[key] = true
	case 2, 3:
		t.read = [groupKeys]bool{true, true, true}
	case 4, 5, 6:
		t.write[key] = r.newValue()
	case 7, 8:
		t.write = values{r.newValue(), r.newValue(), r.newValue()}
		t.write[key] = pick(w.rand, keep, 0, t.write[key])
	case 9, 10:
		t.read[key], t.expect[key] = true, g.seen[key]
		t.write[key], t.write[w.rand.IntN(groupKeys)] = r.newValue(), r.newValue()
	default:
		t.write = values{}
	}
	r.submit(c, g, t, done)
}

func (r *registers) encode(g *group, t transaction) (ops []wire.Op) {
	for i, key := range g.keys {
		if t.read[i] {
			ops = append(ops, get(key))
		}
	}
	for i, key := range g.keys {
		if t.expect[i] == 0 {
			ops = append(ops, wire.Op{Code: wire.OpAbsent, Key: []byte(key)})
		} else if t.expect[i] != keep {
			ops = append(ops, wire.Op{Code: wire.OpEqual, Key: []byte(key), Value: []byte(r.text(t.expect[i]))})
		}
	}
	if t.write == (values{}) {
		return append(ops, wire.Op{Code: wire.OpDeleteRange, Key: []byte(g.prefix), Value: []byte(g.prefix + "~")})
	}
	for i, key := range g.keys {
		if t.write[i] == 0 {
			ops = append(ops, remove(key))
		} else if t.write[i] != keep {
			ops = append(ops, put(key, r.text(t.write[i])))
		}
	}
	return ops
}

func (r *registers) submit(c *client, g *group, t transaction, done func()) (k *call) {
	g.calls++
	switch ops := r.encode(g, t); {
	case t.write != keepAll:
		k = c.write(ops...)
	case len(ops) == 1:
		k = c.readAnywhere(ops[0])
	default:
		k = c.getMany(ops...)
	}
	k.then = func(k *call) {
		op := porcupine.Operation{Input: t, Call: int64(k.began), Return: int64(k.ended)}
		switch outcome := k.outcome(); {
		case outcome == applied:
			op.Output = r.decode(g, t, k.results)
			g.history = append(g.history, op)
		case outcome == unknown && t.write != keepAll:
			op.Output, op.Return = verdict{unknown: true}, math.MaxInt64
			g.history = append(g.history, op)
			g.unknowns++
		}
		done()
	}
	return k
}

func (r *registers) decode(g *group, t transaction, results []wire.Result) verdict {
	v := verdict{swapped: true}
	for i := range g.keys {
		if t.read[i] {
			v.read[i], results = r.parse(results[0]), results[1:]
			g.seen[i] = v.read[i]
		}
	}
	for _, result := range results {
		if v.swapped = v.swapped && result.Outcome == wire.OK; result.Outcome != wire.OK && result.Outcome != wire.ConditionFailed {
			r.world.failf("a write ended with %v", result.Outcome)
		}
	}
	return v
}

func (r *registers) verify(c *client) {
	for _, g := range r.groups {
		r.submit(c, g, transaction{read: [groupKeys]bool{true, true, true}, expect: keepAll, write: keepAll}, func() {}).wait()
		if result := porcupine.CheckOperationsTimeout(registerModel, g.history, time.Minute); result != porcupine.Ok {
			for _, op := range g.history {
				r.world.note("%v to %v: %+v %+v", time.Duration(op.Call), time.Duration(op.Return), op.Input, op.Output)
			}
			r.world.failf("the history of %s is not linearizable: %v", g.prefix, result)
		}
	}
}
