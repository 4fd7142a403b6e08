package settings

import (
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// cacheLease is logged and stored as a setting, but only a shard's leader changes it. So it is not in
// the registry, which also keeps a shard that is split off from inheriting it.
var cacheLease = Definition{Name: "cache-lease", Level: wire.Level2}

// CacheLease returns the length of the leases that caches may hold, or 0 if they hold none.
func (v Values) CacheLease() time.Duration { return v.cacheLease }

// CacheLeaseSetting returns what a leader logs in order to change CacheLease.
func CacheLeaseSetting(lease time.Duration) wire.Setting {
	return wire.Setting{Name: cacheLease.Name, Value: lease.String()}
}

// WithLogged is With for a setting from the log or the store, which may be a leader's own.
func (v Values) WithLogged(s wire.Setting) (Values, Definition, error) {
	if s.Name == feedChange.Name {
		return v.withFeedChange(s.Value)
	}
	if s.Name != cacheLease.Name {
		return v.With(s)
	}
	lease, err := time.ParseDuration(s.Value)
	if err != nil || lease < 0 || lease > wire.MaxCacheLease {
		return Values{}, cacheLease, fmt.Errorf("%s cannot be %.64q", s.Name, s.Value)
	}
	v.cacheLease = lease
	return v, cacheLease, nil
}
