package resp

import "bytes"

// Matching takes up to the pattern's length times the key's.
const (
	maxPattern     = 1 << 10
	errLongPattern = "ERR the pattern is over the limit of 1 KiB"
)

// glob is a Redis pattern over bytes: *, ?, [a-z], [^a-z], and \ to quote. No pattern is malformed.
type glob []byte

// prefix returns what every match starts with.
func (g glob) prefix() []byte {
	if i := bytes.IndexAny(g, `*?[\`); i >= 0 {
		return g[:i]
	}
	return g
}

func (g glob) matches(text []byte) bool {
	// After a mismatch only the latest star need take one more byte.
	var (
		starred   bool
		afterStar glob
		retry     []byte
	)
	for len(text) > 0 {
		if len(g) > 0 && g[0] == '*' {
			g = g[1:]
			starred, afterStar, retry = true, g, text
		} else if rest, ok := g.take(text[0]); ok {
			g, text = rest, text[1:]
		} else if starred {
			retry = retry[1:]
			g, text = afterStar, retry
		} else {
			return false
		}
	}
	return len(bytes.TrimLeft(g, "*")) == 0
}

// take matches the pattern's first element against one byte.
func (g glob) take(c byte) (rest glob, ok bool) {
	switch {
	case len(g) == 0:
		return nil, false
	case g[0] == '?':
		return g[1:], true
	case g[0] == '[':
		return g[1:].takeClass(c)
	case g[0] == '\\' && len(g) > 1:
		return g[2:], g[1] == c
	}
	return g[1:], g[0] == c
}

func (g glob) takeClass(c byte) (rest glob, ok bool) {
	negated := len(g) > 0 && g[0] == '^'
	if negated {
		g = g[1:]
	}
	for len(g) > 0 && g[0] != ']' {
		low, high, used := g[0], g[0], 1
		switch {
		case g[0] == '\\' && len(g) > 1:
			low, high, used = g[1], g[1], 2
		case len(g) > 2 && g[1] == '-':
			low, high, used = min(g[0], g[2]), max(g[0], g[2]), 3
		}
		g, ok = g[used:], ok || low <= c && c <= high
	}
	return g[min(len(g), 1):], ok != negated
}
