package salvage

import (
	"fmt"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func span(from, to string) wire.Range { return wire.Range{From: []byte(from), To: []byte(to)} }

func TestAReplicaThatWasReplacedIsNotListed(t *testing.T) {
	m := &shardmap.Map{HighestShard: 1, Shards: []shardmap.Shard{{Members: wire.Members{List: []wire.Member{{ID: 7, Host: 2}}}}}}
	for _, c := range []struct {
		host, shard uint16
		want        bool
	}{{2, 0, true}, {7, 0, false}, {2, 1, false}, {2, 2, true}} {
		if listed(m, &Copy{Host: c.host, Shard: wire.Shard{ID: c.shard}}) != c.want {
			t.Errorf("shard %d on host %d: want %v", c.shard, c.host, c.want)
		}
	}
}

func TestPlan(t *testing.T) {
	on := func(host uint16, shard wire.Shard, term, entries uint64) *Copy {
		return &Copy{Host: host, Shard: shard, Term: term, Entries: entries}
	}
	var (
		whole    = wire.Shard{}
		left     = wire.Shard{Generation: 1, Range: span("", "m")}
		yielded  = wire.Shard{Generation: 1, Range: span("", "m"), Handoff: &wire.Handoff{Heir: 1, Generation: 1, Range: span("m", "")}}
		right    = wire.Shard{ID: 1, Generation: 1, Range: span("m", "")}
		draining = wire.Shard{ID: 1, Generation: 2, Range: span("p", ""), Handoff: &wire.Handoff{Generation: 2, Range: span("m", "p")}}
		extended = wire.Shard{Generation: 3, Range: span("", "p")}
		split    = &shardmap.Map{Shards: []shardmap.Shard{{To: []byte("m"), Generation: 1}, {ID: 1, From: []byte("m"), Generation: 1}}}
	)
	for name, c := range map[string]struct {
		copies []*Copy
		m      *shardmap.Map
		want   []string
	}{
		"the longer log":               {[]*Copy{on(1, left, 2, 5), on(2, left, 2, 6), on(1, right, 1, 9), on(2, right, 1, 8)}, split, []string{"-m 0@2", "m- 1@1"}},
		"the later term":               {[]*Copy{on(1, whole, 1, 9), on(2, whole, 2, 5)}, nil, []string{"- 0@2"}},
		"a yield that never committed": {[]*Copy{on(1, yielded, 5, 9), on(2, whole, 6, 99)}, nil, []string{"- 0@2"}},
		"a lost shard":                 {[]*Copy{on(1, left, 1, 5)}, split, []string{"-m 0@1", "m- lacks shard 1"}},
		"and no map":                   {[]*Copy{on(1, right, 1, 5)}, nil, []string{"-m lacks an unknown shard", "m- 1@1"}},
		"a parent of old":              {[]*Copy{on(1, whole, 9, 99), on(2, right, 1, 2)}, split, []string{"-m 0@1", "m- 1@2"}},
		"and no child":                 {[]*Copy{on(1, whole, 1, 9)}, split, []string{"-m 0@1", "m- 0@1 lacks shard 1"}},
		"a child comes last":           {[]*Copy{on(1, yielded, 9, 99), on(2, right, 1, 2)}, nil, []string{"-m 0@1", "m- 1@2"}},
		"a frozen range":               {[]*Copy{on(1, whole, 1, 9), on(2, yielded, 1, 10)}, nil, []string{"-m 0@2", "m- 0@2 lacks shard 1"}},
		"a slice under way":            {[]*Copy{on(1, left, 1, 5), on(2, draining, 1, 5)}, split, []string{"-m 0@1", "m-p 1@2 lacks shard 0", "p- 1@2"}},
		"a map that is old":            {[]*Copy{on(1, extended, 1, 5), on(2, draining, 1, 5), on(3, right, 1, 4)}, split, []string{"-p 0@1", "p- 1@2"}},
	} {
		var got []string
		for _, p := range Plan(c.copies, c.m) {
			text := fmt.Sprintf("%s-%s", p.Range.From, p.Range.To)
			if p.From != nil {
				text += fmt.Sprintf(" %d@%d", p.From.Shard.ID, p.From.Host)
			}
			if p.Lacks != "" {
				text += " lacks " + p.Lacks
			}
			got = append(got, text)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: %q, want %q", name, got, c.want)
		}
	}
}
