package directory

import (
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func at(shard uint16, generation uint32, from, to string) wire.Location {
	return wire.Location{Shard: shard, Generation: generation, Range: wire.Range{From: []byte(from), To: []byte(to)}.Clone()}
}

// Shard 0 splits twice, and shard 1 is then merged into shard 2 in two slices.
var history = []wire.Location{
	at(0, 1, "", "m"), at(1, 1, "m", ""),
	{Shard: 2, Generation: 2, Retired: true}, at(0, 2, "", "f"), at(2, 2, "f", "m"),
	at(1, 2, "t", ""), at(2, 3, "f", "t"),
	{Shard: 1, Generation: 3, Retired: true}, at(2, 4, "f", ""),
}

func TestHintsMayComeInAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var table Table
		for _, l := range rapid.Permutation(slices.Concat(history, history)).Draw(t, "hints") {
			table.Merge(l)
			for i, owner := range table.Owners() {
				if i > 0 && owner.Range.Overlaps(table.Owners()[i-1].Range) {
					t.Fatalf("%+v overlaps %+v", owner, table.Owners()[i-1])
				}
			}
		}
		if got := table.Answer(wire.Locate{}, wire.LocateSize).List; !reflect.DeepEqual(got, []wire.Location{history[3], history[8]}) {
			t.Fatalf("got %+v", got)
		}
	})
}

func TestTheLargestLocationFitsAnAnswer(t *testing.T) {
	l := at(1, 1, strings.Repeat("a", wire.MaxBoundary), strings.Repeat("b", wire.MaxBoundary))
	l.Members.Version = 1
	for id := range uint16(wire.MaxMembers) {
		l.Members.List = append(l.Members.List, wire.Member{
			ID: id + 1, Host: 99, Addr: netip.MustParseAddrPort("[fd00::2]:7400"), Control: netip.MustParseAddrPort("10.0.0.2:7399"),
		})
	}
	var table Table
	table.Merge(l)
	table.Merge(at(2, 1, string(l.Range.To), "c"))
	answer := table.Answer(wire.Locate{Key: l.Range.From}, wire.LocateSize)
	body := answer.Append(nil)
	got, err := wire.ParseLocations(body)
	if err != nil || len(body) > wire.LocateSize || len(got.List) == 0 || !reflect.DeepEqual(got.List[0], l) {
		t.Fatalf("%d bytes gave %+v, %v", len(body), got, err)
	}
}
