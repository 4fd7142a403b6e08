package membership

import (
	"fmt"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/raftlog/internal/fixture"
)

func change(version uint32) []byte {
	return fixture.Voters(version, 1, 2).AppendItem(fixture.Item("any item may come first"))
}

func committed(t *Tracker, commit uint64) (versions []uint32) {
	for next, ok := t.NextCommitted(commit); ok; next, ok = t.NextCommitted(commit) {
		versions = append(versions, next.Version)
	}
	return versions
}

func TestAChangeTakesEffectOnlyOnceItCommits(t *testing.T) {
	tracker := New(fixture.Voters(1, 1), nil)
	tracker.Append(5, change(2))
	tracker.Append(8, change(3))
	if got := committed(&tracker, 4); got != nil {
		t.Errorf("before they committed, got versions %v", got)
	}
	if got := committed(&tracker, 7); !slices.Equal(got, []uint32{2}) || !tracker.Changing() {
		t.Errorf("with the first committed, got versions %v", got)
	}
	if tracker.Truncate(8); committed(&tracker, 9) != nil || tracker.Changing() {
		t.Error("a change outlived its entry")
	}
}

func TestADamagedChangeHoldsUpTheRest(t *testing.T) {
	tracker := New(fixture.Voters(1, 1), []consensus.Change{{Index: 5}})
	tracker.Append(8, change(3))
	if got := committed(&tracker, 9); got != nil || !tracker.Damaged() {
		t.Fatalf("got versions %v", got)
	}
	tracker.Mended(5, change(2))
	if got := committed(&tracker, 9); !slices.Equal(got, []uint32{2, 3}) || tracker.Damaged() {
		t.Errorf("once it was mended, got versions %v", got)
	}
}

func TestAdoptNeverLeavesRaftWithoutVoters(t *testing.T) {
	tracker := New(fixture.Voters(1, 1), nil)
	tracker.SetSaved(1)
	next := fixture.WithLearner(fixture.Voters(7, 3), 2)
	steps, _ := tracker.Adopt(next)
	var got []string
	for _, step := range steps {
		got = append(got, fmt.Sprint(step.GetType(), step.GetNodeId()))
	}
	if want := []string{"ConfChangeAddNode 3", "ConfChangeAddLearnerNode 2", "ConfChangeRemoveNode 1"}; !slices.Equal(got, want) {
		t.Errorf("the steps are %q, want %q", got, want)
	}
	if conf := tracker.ConfState(); !slices.Equal(conf.Voters, []uint64{3}) || !slices.Equal(conf.Learners, []uint64{2}) {
		t.Errorf("the result is %v", conf)
	}
	if tracker.Saved() {
		t.Error("the new membership counts as saved")
	}
	if _, newer := tracker.Adopt(fixture.Voters(next.Version, 1)); newer || !tracker.SoleVoter(3) {
		t.Error("a membership that is no newer was adopted")
	}
}
