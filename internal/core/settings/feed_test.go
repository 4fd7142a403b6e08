package settings

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func TestAnOldMapDoesNotTurnTheFeedOff(t *testing.T) {
	set := func(v Values, value string) Values {
		next, _, err := v.With(wire.Setting{Name: Feed, Value: value})
		if err != nil {
			t.Fatal(err)
		}
		return next.CountFeedChange()
	}
	off := set(set(Values{}, "1m"), "off")
	on := set(off, "1h")
	shard, err := Parse(on.Shared())
	if err != nil || shard.Feed() != time.Hour || shard.FeedChanges() != 3 {
		t.Fatalf("a shard inherits %+v (%v)", shard, err)
	}
	if shard, _, err = shard.WithLogged(off.FeedChange()); err != nil || shard.Feed() != time.Hour {
		t.Errorf("after an older change the feed is %v (%v)", shard.Feed(), err)
	}
	if shard, _, err = shard.WithLogged(set(on, "off").FeedChange()); err != nil || shard.Feed() != 0 {
		t.Errorf("after a newer change the feed is %v (%v)", shard.Feed(), err)
	}
	if _, _, err := on.With(off.FeedChange()); err == nil {
		t.Error("an operator can set the number of the change")
	}
}
