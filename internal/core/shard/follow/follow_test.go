package follow

import (
	"fmt"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func TestDecide(t *testing.T) {
	const self, incarnation = 7, 99
	here := func(id, member uint16, job shardmap.Job) shardmap.Shard {
		return shardmap.Shard{
			ID: id, Job: job, Incarnations: map[uint16]uint64{member: incarnation},
			Members: wire.Members{Highest: member, List: []wire.Member{{ID: 1}, {ID: member, Host: self}}},
		}
	}
	// Shard 0 is elsewhere, 1 is placed here, 2 has been deleted, and 3 is being split from 1.
	m := &shardmap.Map{HighestShard: 3, Shards: []shardmap.Shard{
		{Members: wire.Members{Highest: 5, List: []wire.Member{{ID: 1}}}},
		here(1, 4, shardmap.Job{Kind: shardmap.Splitting, With: 3}),
		here(3, 2, shardmap.Job{Kind: shardmap.Forming, With: 1}),
	}}
	type made = map[uint16]uint16
	parent, child := Held{1, 4}, Held{3, 2}
	for name, test := range map[string]struct {
		Host
		want string
	}{
		"a new replica joins, and no empty child is made": {Host{}, "join 1/4"},
		"one that was made before has lost state":         {Host{Made: made{1: 4}}, "rejoin 1/4"},
		"so may one that a lost ledger had":               {Host{Incarnation: 1}, "rejoin 1/4"},
		"a map that is older than the ledger":             {Host{Made: made{1: 5}}, ""},
		"a child is cloned":                               {Host{Held: []Held{parent}}, "clone 3/2"},
		"but never twice":                                 {Host{Held: []Held{parent}, Made: made{3: 2}}, ""},
		"nor after the ledger was lost":                   {Host{Held: []Held{parent}, Incarnation: 1}, ""},
		"an earlier placement makes way":                  {Host{Held: []Held{{1, 3}, child}, Made: made{1: 3}}, "drop 1/3, join 1/4"},
		"what is gone is dropped":                         {Host{Held: []Held{{0, 5}, parent, {2, 1}, child}}, "drop 0/5, drop 2/1"},
		"what is newer than the map is kept":              {Host{Held: []Held{{0, 6}, {1, 5}, child, {4, 1}}}, ""},
	} {
		test.ID = self
		test.Incarnation += incarnation
		var got []string
		for _, a := range Decide(m, test.Host) {
			got = append(got, fmt.Sprintf("%v %d/%d", a.Verb, a.Shard, a.Member))
		}
		if strings.Join(got, ", ") != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}
