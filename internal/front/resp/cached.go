package resp

import (
	"bytes"
	"fmt"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/sys/tcpraw"
)

// getCached answers a GET from the client's cache, with no step, if nothing is queued before it.
func (c *session) getCached(key []byte) (answered bool) {
	if c.hit = len(c.pipeline) == 0 && c.transaction == nil && c.appendCached(key); c.hit && len(c.replies) > allowance {
		_ = c.send() // an error ends the session through quit
	}
	return c.hit
}

func (c *session) appendCached(key []byte) (hit bool) {
	cache := inhouse.Extras(c.server.cfg.Client).Cache()
	if cache == nil {
		return false
	}
	value, hit := cache.Get(key)
	if hit {
		c.replies = c.dialect.value(c.replies, client.Result{Found: value != nil, Value: value})
	}
	return hit
}

// serveHits follows a GET that was a hit. It answers further hits straight from the socket, and leaves
// the first command that is anything else in c.unread.
func (c *session) serveHits() {
	if c.reader.in.Buffered() > 0 || len(c.unread) > 0 || c.outbox.socket == nil || c.send() != nil || !c.outbox.hasRoom(0) {
		return
	}
	if c.raw == nil {
		if c.raw, _ = tcpraw.New(c.outbox.socket); c.raw == nil {
			return // the usual way is only slower
		}
	}
	var unwritten []byte
	c.unread, unwritten = c.raw.Serve(func(input []byte) (rest, reply []byte) {
		c.replies = c.replies[:0]
		for len(c.replies) <= allowance && !c.server.closing.Load() {
			key, rest, ok := cutGet(input)
			if !ok || !c.appendCached(key) {
				break
			}
			input = rest
		}
		return input, c.replies
	})
	c.replies = append(c.replies[:0], unwritten...)
}

// cutGet splits off a whole GET, if that is spelled as client libraries do.
func cutGet(input []byte) (key, rest []byte, ok bool) {
	const upper, lower = "*2\r\n$3\r\nGET\r\n$", "*2\r\n$3\r\nget\r\n$"
	if start := input[:min(len(input), len(upper))]; string(start) != upper && string(start) != lower {
		return nil, nil, false
	}
	digits, rest, _ := bytes.Cut(input[len(upper):], []byte("\r\n"))
	size, ok := integer(digits)
	if !ok || size < 0 || size > int64(len(rest)) {
		return nil, nil, false
	}
	key = rest[:size]
	rest, ok = bytes.CutPrefix(rest[size:], []byte("\r\n"))
	return key, rest, ok
}

// cacheSections returns INFO's sections about the client's cache, if it has one.
func (s *Server) cacheSections() [][2]string {
	cache := inhouse.Extras(s.cfg.Client).Cache()
	if cache == nil {
		return nil
	}
	c := cache.Status()
	return [][2]string{
		{"Memory", fmt.Sprintf("used_memory:%d maxmemory:%d", c.Bytes, c.MaxBytes)},
		{"Stats", fmt.Sprintf("keyspace_hits:%d keyspace_misses:%d evicted_keys:%d eyewall_cached_keys:%d eyewall_leases:%d",
			c.Hits, c.Misses, c.Evictions, c.Keys, c.Leases)},
	}
}
