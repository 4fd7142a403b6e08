package resp

import (
	"fmt"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// getCached answers a GET from the client's cache, with no step, if nothing is queued before it.
func (c *session) getCached(key []byte) (answered bool) {
	cache := inhouse.Extras(c.server.cfg.Client).Cache()
	if cache == nil || len(c.pipeline) > 0 || c.transaction != nil {
		return false
	}
	value, hit := cache.Get(key)
	if !hit {
		return false
	}
	if c.replies = c.dialect.value(c.replies, client.Result{Found: value != nil, Value: value}); len(c.replies) > allowance {
		_ = c.send() // an error ends the session through quit
	}
	return true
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
