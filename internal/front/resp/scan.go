package resp

import (
	"bytes"
	"container/list"
	"math/rand/v2"
	"strconv"
	"sync"

	"github.com/tidwall/redcon"

	"github.com/eyewall-io/eyewall/client"
)

const (
	defaultCount = 10
	maxCount     = 10000
	// cursorMemory bounds the cursors' keys, each counted with cursorOverhead.
	cursorMemory   = 16 << 20
	cursorOverhead = 128
)

func (c *session) scan(args [][]byte) *step {
	cursor, err := strconv.ParseUint(string(clip(args[0], quoted)), 10, 64)
	if err != nil {
		return failure("ERR invalid cursor")
	}
	pattern, count, wantStrings := glob("*"), int64(defaultCount), true
	for options := args[1:]; len(options) > 0; options = options[2:] {
		if len(options) < 2 {
			return failure(errSyntax)
		}
		switch keyword(options[0]) {
		case "match":
			if pattern = options[1]; len(pattern) > maxPattern {
				return refusal(errLongPattern)
			}
		case "type":
			wantStrings = keyword(options[1]) == "string"
		case "count":
			var ok bool
			if count, ok = integer(options[1]); !ok {
				return failure(errNotInteger)
			}
			if count < 1 {
				return failure(errSyntax)
			}
		default:
			return failure(errSyntax)
		}
	}
	from, ok := c.server.cursors.resume(cursor)
	switch {
	case !ok:
		return failure("ERR invalid cursor: it is too old, or is from another replica or before a restart; scan again from 0")
	case !wantStrings:
		return scanReply(0, nil)
	}

	c.runPipeline()
	ctx := c.server.deadlines.next()
	page := client.Range{Prefix: pattern.prefix(), From: from, Limit: int(min(count, maxCount)), KeysOnly: true}
	pairs, next, err := c.server.cfg.Client.ScanPage(ctx, page)
	if err != nil {
		return failure(explain(err))
	}
	var keys [][]byte
	for _, p := range pairs {
		if pattern.matches(p.Key) {
			keys = append(keys, p.Key)
		}
	}
	return scanReply(c.server.cursors.issue(next), keys)
}

func scanReply(cursor uint64, keys [][]byte) *step {
	out := redcon.AppendArray(redcon.AppendBulkUint(redcon.AppendArray(nil, 2), cursor), len(keys))
	for _, key := range keys {
		out = redcon.AppendBulk(out, key)
	}
	return answer(out)
}

// cursors maps the numbers that clients expect to the keys at which scans go on.
// All connections share it, since a pool may use another for each page.
type cursors struct {
	mu   sync.Mutex
	byID map[uint64]*list.Element
	// order is the order of eviction: used cursors first, so that a long scan does not push out a slow one.
	order list.List
	size  int
}

type cursor struct {
	id   uint64
	from []byte
}

// issue returns a cursor for a key, or 0 for nil.
func (t *cursors) issue(from []byte) (id uint64) {
	if from == nil {
		return 0
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byID == nil {
		t.byID = map[uint64]*list.Element{}
	}
	for t.size += len(from) + cursorOverhead; t.size > cursorMemory; {
		old, _ := t.order.Remove(t.order.Front()).(cursor)
		delete(t.byID, old.id)
		t.size -= len(old.from) + cursorOverhead
	}
	// Random, so that another replica's is unknown here; and exact in a double, for JavaScript.
	for id == 0 || t.byID[id] != nil {
		id = rand.Uint64N(1 << 53)
	}
	t.byID[id] = t.order.PushBack(cursor{id: id, from: bytes.Clone(from)})
	return id
}

func (t *cursors) resume(id uint64) (from []byte, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	entry := t.byID[id]
	if entry == nil {
		return nil, id == 0
	}
	t.order.MoveToFront(entry)
	c, _ := entry.Value.(cursor)
	return c.from, true
}
