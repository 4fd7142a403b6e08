package gate

import (
	"slices"
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"
)

func ack(to uint64) *pb.Message {
	return &pb.Message{Type: pb.MsgAppResp.Enum(), From: new(uint64(1)), To: &to}
}

func TestAnAcknowledgementWaitsForItsEntries(t *testing.T) {
	var g Gate
	a, b, c := ack(2), ack(2), ack(2)
	g.AwaitEntries(3, []*pb.Message{a})
	g.AwaitEntries(3, []*pb.Message{b})
	g.AwaitEntries(4, nil)
	g.AwaitEntries(5, []*pb.Message{c})
	for _, step := range []struct {
		durable uint64
		want    []*pb.Message
	}{{2, nil}, {4, []*pb.Message{a, b}}, {4, nil}, {5, []*pb.Message{c}}, {9, nil}} {
		if got := g.NextDurable(step.durable); !slices.Equal(got, step.want) {
			t.Errorf("with %d entries durable, %d messages came out; want %d", step.durable, len(got), len(step.want))
		}
	}
}

func TestNothingLeavesUntilTheLatestSaveIsDurable(t *testing.T) {
	var g Gate
	m := ack(2)
	if g.Hold(m) {
		t.Fatal("an open gate held a message")
	}
	g.AwaitSave(7)
	g.Hold(m)
	g.AwaitSave(8)
	if held, open := g.Saved(7); open || held != nil || !g.Saving() {
		t.Fatal("an earlier save opened the gate")
	}
	if held, open := g.Saved(8); !open || !slices.Equal(held, []*pb.Message{m}) || g.Saving() {
		t.Fatalf("after the save: open %v, with %d messages", open, len(held))
	}
}

func TestAHungDiskPilesUpLittle(t *testing.T) {
	var g Gate
	own := ack(1)
	g.AwaitSave(1)
	g.AwaitEntries(1, []*pb.Message{own})
	for range 10 * maxHeld {
		if g.AwaitEntries(1, []*pb.Message{ack(2)}); !g.Hold(ack(2)) {
			t.Fatal("a full gate let a message through")
		}
	}
	held, _ := g.Saved(1)
	waiting := g.NextDurable(1)
	if len(held) > maxHeld || len(waiting) > maxHeld {
		t.Errorf("%d and %d messages piled up", len(held), len(waiting))
	}
	if !slices.Contains(waiting, own) {
		t.Error("the replica's acknowledgement to itself was dropped, and nothing would repeat it")
	}
}
