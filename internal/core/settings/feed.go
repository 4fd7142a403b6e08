package settings

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// maxFeed keeps the feed's arithmetic on nanoseconds far from overflow.
const maxFeed = 366 * 24 * time.Hour

// Feed is the name of a setting.
const Feed = "feed"

var feed = Definition{
	Name: Feed, Accepts: "a duration from 1s to 8784h, or off", Help: "how long changes are kept for watch and backup --follow",
	Level: wire.Level2,
	parse: func(v *Values, text string) bool {
		if text == "off" {
			v.feed = 0
			return true
		}
		keep, err := time.ParseDuration(text)
		v.feed = keep
		return err == nil && keep >= time.Second && keep <= maxFeed
	},
	format: func(v *Values) string {
		if v.feed == 0 {
			return "off"
		}
		return spell(v.feed)
	},
}

// spell leaves out the seconds and minutes that are zero.
func spell(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.String())
}

// Feed returns how long changes are kept, or 0 if the feed is off.
func (v Values) Feed() time.Duration { return v.feed }

// The feed changes how entries execute, so every shard must log it. Its leader copies it from the map,
// which may be older than the last leader's. feedChange numbers the values, so that none comes back:
// turning the feed off for a moment would end every watch.
//
//	number | space | the value of feed
var feedChange = Definition{Name: "feed-change", Level: wire.Level2}

// FeedChanges returns how often the feed had been set when v was current.
func (v Values) FeedChanges() uint64 { return v.feedChanges }

// FeedChange returns what a shard logs in order to take over v's feed.
func (v Values) FeedChange() wire.Setting {
	return wire.Setting{Name: feedChange.Name, Value: fmt.Sprint(v.feedChanges, " ", feed.format(&v))}
}

// CountFeedChange returns v with its feed as a new change.
func (v Values) CountFeedChange() Values {
	v.feedChanges++
	return v
}

// withFeedChange ignores a change that is not newer.
func (v Values) withFeedChange(text string) (Values, Definition, error) {
	next := v
	number, value, _ := strings.Cut(text, " ")
	n, err := strconv.ParseUint(number, 10, 64)
	switch next.feedChanges = n; {
	case err != nil || !feed.parse(&next, value):
		return Values{}, feedChange, fmt.Errorf("%s cannot be %.64q", feedChange.Name, text)
	case n <= v.feedChanges:
		return v, feedChange, nil
	}
	return next, feedChange, nil
}

// Shared is List for other shards, which need the number of the feed's change too.
func (v Values) Shared() []wire.Setting {
	if v.feedChanges == 0 {
		return v.List()
	}
	return append(v.List(), v.FeedChange())
}
