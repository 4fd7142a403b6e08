package lease

import (
	"slices"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestOnlyUnclaimedStreamsAreDropped(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx := t.Context()
	c, err := client.Open(ctx, client.Config{ClusterFile: rig.Start(t, rig.Options{Replicas: 1, Durability: "memory"}).File, Timeout: rig.Patience})
	must(err)
	defer c.Close()
	garbage := map[string]uint64{"early": 3, "open": 3, "late": 5}
	collects := func(want ...string) {
		t.Helper()
		if got := slices.Sorted(slices.Values(Collect(ctx, c, "db", garbage))); !slices.Equal(got, want) {
			t.Fatalf("dropped %q, want %q", got, want)
		}
	}
	l := New(c, "db")
	must(l.Renew(ctx))
	collects()
	must(l.Publish(ctx, 5, []string{"open"}))
	collects("early")

	// The cluster empties a lease that is not renewed. Here it is only made to do so sooner.
	first := l.writer
	must(first.Retain(ctx, client.Retention{Age: time.Millisecond}))
	rig.Eventually(t, "the lease to run out", func() bool {
		info, err := first.Info(ctx)
		return err == nil && info.First == info.Next
	})
	collects("early", "late", "open")
	must(l.Publish(ctx, 6, []string{"open"}))
	collects("early", "late")
	if info, err := l.writer.Info(ctx); err != nil || info.Retention.Age != Term {
		t.Fatalf("the new lease is %+v, %v", info, err)
	}

	l.Release(ctx)
	collects("early", "late", "open")
	if left, err := streamfile.List(ctx, c, "db"); err != nil || len(left) > 0 {
		t.Fatalf("left: %v, %v", left, err)
	}
}
