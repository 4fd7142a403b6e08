package resp

import (
	"math"

	"github.com/tidwall/redcon"

	"github.com/eyewall-io/eyewall/client"
)

func renderOK(out []byte, _ []client.Result) []byte { return redcon.AppendOK(out) }

func renderFound(out []byte, results []client.Result) []byte {
	var n int64
	for _, r := range results {
		if r.Found {
			n++
		}
	}
	return redcon.AppendInt(out, n)
}

func (d dialect) renderFirst(out []byte, results []client.Result) []byte {
	return d.value(out, results[0])
}

func (d dialect) renderNull(out []byte, _ []client.Result) []byte { return d.null(out) }

func (d dialect) renderAll(out []byte, results []client.Result) []byte {
	out = redcon.AppendArray(out, len(results))
	for _, r := range results {
		out = d.value(out, r)
	}
	return out
}

func (c *session) get(args [][]byte) *step {
	s := c.mget(args)
	s.render = c.dialect.renderFirst
	return s
}

func (c *session) mget(keys [][]byte) *step {
	s := &step{lookups: keys, fetches: true, render: c.dialect.renderAll}
	for _, key := range keys {
		s.batch.Get(key)
	}
	return s
}

func (c *session) exists(keys [][]byte) *step {
	s := &step{lookups: keys, render: renderFound}
	for _, key := range keys {
		s.batch.Exists(key)
	}
	return s
}

func (c *session) set(args [][]byte) *step {
	key, value, options := args[0], args[1], args[2:]
	var nx, xx, get bool
	for i, option := range options {
		switch keyword(option) {
		case "nx":
			nx = true
		case "xx":
			xx = true
		case "get":
			get = true
		case "keepttl":
			return refusal(errExpiry)
		case "ex", "px", "exat", "pxat":
			if i+1 < len(options) {
				return refusal(errExpiry)
			}
			return failure(errSyntax)
		default:
			return failure(errSyntax)
		}
	}
	s := &step{render: renderOK, unmet: c.dialect.renderNull}
	if get {
		s.batch.Get(key)
		s.render, s.unmet, s.fetches = c.dialect.renderFirst, c.dialect.renderFirst, true
	}
	switch {
	case nx && xx:
		return failure(errSyntax)
	case nx:
		s.batch.IfAbsent(key)
	case xx:
		s.batch.IfPresent(key)
	case !get:
		s.blindKey = key
	}
	s.batch.Put(key, value)
	return s
}

func (c *session) mset(pairs [][]byte) *step {
	if len(pairs)%2 != 0 {
		return failure(wrongArity("mset"))
	}
	s := &step{render: renderOK, blindKey: pairs[0]}
	s.putAll(pairs)
	return s
}

func (c *session) msetnx(pairs [][]byte) *step {
	if len(pairs)%2 != 0 {
		return failure(wrongArity("msetnx"))
	}
	s := &step{
		render: func(out []byte, _ []client.Result) []byte { return redcon.AppendInt(out, 1) },
		unmet:  func(out []byte, _ []client.Result) []byte { return redcon.AppendInt(out, 0) },
	}
	for i := 0; i < len(pairs); i += 2 {
		s.batch.IfAbsent(pairs[i])
	}
	s.putAll(pairs)
	return s
}

func (s *step) putAll(pairs [][]byte) {
	for i := 0; i < len(pairs); i += 2 {
		s.batch.Put(pairs[i], pairs[i+1])
	}
}

func (c *session) del(keys [][]byte) *step {
	s := &step{render: renderFound}
	for _, key := range keys {
		s.batch.Exists(key)
		s.batch.Delete(key)
	}
	return s
}

func (c *session) incr(args [][]byte) *step { return increment(args[0], 1) }
func (c *session) decr(args [][]byte) *step { return increment(args[0], -1) }

func (c *session) incrby(args [][]byte) *step {
	delta, ok := integer(args[1])
	if !ok {
		return failure(errNotInteger)
	}
	return increment(args[0], delta)
}

func (c *session) decrby(args [][]byte) *step {
	delta, ok := integer(args[1])
	switch {
	case !ok:
		return failure(errNotInteger)
	case delta == math.MinInt64:
		return failure("ERR decrement would overflow")
	}
	return increment(args[0], -delta)
}

func increment(key []byte, delta int64) *step {
	s := &step{render: func(out []byte, results []client.Result) []byte { return redcon.AppendInt(out, results[0].Sum) }}
	s.batch.Increment(key, delta)
	return s
}
