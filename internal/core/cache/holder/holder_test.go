package holder

import (
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func TestTheSlowestCacheStopsBeforeTheFastestLeaderGoesOn(t *testing.T) {
	if serves, waits := usable(time.Second).Seconds()/(1-MaxDrift), 1/(1+MaxDrift); serves >= waits {
		t.Errorf("of a lease of 1 s, a cache may serve for %v s, and a leader wait only %v s", serves, waits)
	}
}

func TestJoinedRangesForgetNoRevocation(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := rapid.SliceOfN(rapid.ByteRange('a', 'f'), 0, 3)
		var (
			ranges revokedRanges
			all    []wire.Range
		)
		for range 4 * maxRanges {
			if r := (wire.Range{From: key.Draw(t, "from")}); rapid.IntRange(0, 30).Draw(t, "bounded") > 0 {
				all = append(all, wire.Only(r.From))
			} else if r.To = key.Draw(t, "to"); !r.Empty() {
				all = append(all, r)
			} else {
				continue
			}
			ranges.add(all[len(all)-1:], uint64(len(all)))
		}
		for i, r := range all {
			if !ranges.have(r.From, uint64(i)) || len(*ranges.list.Load()) > maxRanges {
				t.Fatalf("revocation %d, of %v, is not among %v", i+1, r, *ranges.list.Load())
			}
		}
	})
}

func TestDeletionsUnderTwoPrefixesSpareTheKeysBetween(t *testing.T) {
	var ranges revokedRanges
	for i := range 1000 {
		ranges.add([]wire.Range{wire.Only(fmt.Append(nil, "jobs/", i)), wire.Only(fmt.Append(nil, "temp/", i))}, uint64(i+1))
	}
	if ranges.have([]byte("settings"), 0) || !ranges.have([]byte("jobs/1"), 0) || ranges.have([]byte("jobs/1"), 1000) {
		t.Errorf("the ranges are %v", *ranges.list.Load())
	}
}
