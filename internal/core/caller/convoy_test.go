package caller

import "testing"

func shardWith(sent, unsent int) *shard {
	of := func(calls int) *request { return &request{callList: callList{calls: make([]call, calls)}} }
	return &shard{sessions: []session{{queue: []*request{of(sent), of(unsent)}, sequence: sequence{numbered: 1}}}}
}

func TestOnlyABusyClientOfSeveralShardsLingers(t *testing.T) {
	for name, test := range map[string]struct {
		active  []*shard
		lingers bool
	}{
		"a few more for a second shard": {[]*shard{shardWith(minConvoy, 0), shardWith(0, 3)}, true},
		"one shard, beside an idle one": {[]*shard{shardWith(0, 0), shardWith(minConvoy, 3)}, false},
		"few are outstanding":           {[]*shard{shardWith(minConvoy-4, 0), shardWith(0, 3)}, false},
		"enough have gathered":          {[]*shard{shardWith(minConvoy, 0), shardWith(0, 7*minConvoy)}, false},
		"all have been sent":            {[]*shard{shardWith(minConvoy, 0), shardWith(3, 0)}, false},
	} {
		var v convoy
		if v.review(test.active, 1); (v.leavesAt != 0) != test.lingers {
			t.Errorf("%s: it leaves at %v", name, v.leavesAt)
		}
	}
}

func TestAStalledShardHoldsAConvoyOnlyBriefly(t *testing.T) {
	var v convoy
	active := []*shard{shardWith(minConvoy, 0), shardWith(0, 1)}
	for _, step := range [][2]moment{{1, 1 + maxLinger}, {maxLinger, 1 + maxLinger}, {1 + maxLinger, 0}} {
		if v.review(active, step[0]); v.leavesAt != step[1] {
			t.Fatalf("at %v it leaves at %v, want %v", step[0], v.leavesAt, step[1])
		}
	}
}
