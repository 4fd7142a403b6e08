package sim

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/feed"
)

// The shard that names the new one first has been read further than the one that gave it keys first.
func TestAWatcherThatLagsAtOneShardMissesNothingOfItsChild(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.setFeed("1h")
	c := s.newClient(0)
	v := c.watch(feed.Options{From: s.feedNow()})
	v.started()
	s.run(s.timeout)
	lag := s.net.cut(touching(c.port.node), inShard(0))
	s.command(splitAt("g"))
	s.rest()
	s.write(put("h", "1")).wait()
	s.write(put("x", "1")).wait()
	s.run(s.timeout)
	s.command(mergeAt("m"))
	s.rest()
	s.run(2 * time.Second)
	lag.lift()
	s.write(put("y", "1")).wait()
	if want := "h=1 | x=1 | y=1"; !s.within(10*time.Second, func() bool { return v.seen() == want }) {
		s.failf("the feed has %q and %v, want %q", v.seen(), v.err, want)
	}
	v.close()
	s.end()
}

func TestAWatchOfAnIdleShardOutlivesItsMergeIntoABusyOne(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.setFeed("2s")
	v := s.newClient(0).watch(feed.Options{From: s.feedNow(), Keys: keysFrom("x", "y")})
	for range 60 {
		s.write(put("a", "busy")).wait()
		s.run(100 * ms)
	}
	s.command(mergeAt("m"))
	s.rest()
	s.write(put("x", "1")).wait()
	if !s.within(5*time.Second, func() bool { return v.seen() == "x=1" }) {
		s.failf("the feed has %q and %v", v.seen(), v.err)
	}
	v.close()
	s.end()
}
