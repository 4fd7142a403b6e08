package order

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// gang is over logs 0 and 1, in term 1 of each.
var gang = wire.Stamp{ID: 1, Mask: 0b11, Terms: wire.Vector{1, 1}}

func plain(index, term uint64) Entry { return Entry{Index: index, Term: term} }

func part(index uint64, stamp wire.Stamp) Entry {
	data := (&wire.Request{Seq: 1}).Append(stamp.Append(nil))
	return Entry{Index: index, Term: 1, Spans: []nvm.Span{{Data: data}}}
}

func push(t *testing.T, qs *Queues, log int, entries ...Entry) {
	t.Helper()
	for _, e := range entries {
		if err := qs.Push(log, e); err != nil {
			t.Fatal(err)
		}
	}
}

// wantSteps runs all that can run. A step is shown as log:index for each entry, with a * if it has items.
func wantSteps(t *testing.T, qs *Queues, want string) {
	t.Helper()
	var steps []string
	for logs, err := qs.Next(); logs != 0 || err != nil; logs, err = qs.Next() {
		if err != nil {
			t.Fatal(err)
		}
		var entries []string
		for ; logs != 0; logs &= logs - 1 {
			h := qs.Head(logs.Home())
			text := fmt.Sprintf("%d:%d", logs.Home(), h.Index)
			if kind, _, _, _ := h.Items.Cut(); kind != 0 {
				text += "*"
			}
			entries = append(entries, text)
		}
		steps = append(steps, strings.Join(entries, "+"))
		qs.Pop()
	}
	if got := strings.Join(steps, " "); got != want {
		t.Fatalf("ran %q, want %q", got, want)
	}
}

func TestLogsTakeTurns(t *testing.T) {
	qs := New(make([]wire.Position, 2))
	push(t, qs, 0, plain(1, 1), plain(2, 1), plain(3, 1))
	push(t, qs, 1, plain(1, 1))
	wantSteps(t, qs, "0:1 1:1 0:2 0:3")
	if qs.Executed(0) != 3 || qs.Executed(1) != 1 || qs.Popped() != 4 {
		t.Errorf("executed %d and %d, popped %d", qs.Executed(0), qs.Executed(1), qs.Popped())
	}
}

func TestAReplayIsIgnoredAndAGapRefused(t *testing.T) {
	qs := New([]wire.Position{{Index: 5, Term: 1}})
	push(t, qs, 0, plain(5, 1), plain(6, 1), plain(6, 1))
	if err := qs.Push(0, plain(8, 1)); err == nil {
		t.Error("entry 8 was taken after entry 6")
	}
	wantSteps(t, qs, "0:6")
}

func TestAGangHoldsUpOnlyItsOwnLogsUntilAllReachIt(t *testing.T) {
	qs := New(make([]wire.Position, 3))
	push(t, qs, 0, part(1, gang), plain(2, 2))
	push(t, qs, 2, plain(1, 1))
	wantSteps(t, qs, "2:1")
	push(t, qs, 1, plain(1, 1), part(2, gang))
	wantSteps(t, qs, "1:1 0:1*+1:2* 0:2")
}

func TestALaterTermAbortsAGangWheneverItIsSeen(t *testing.T) {
	for name, prepare := range map[string]func() (qs *Queues, want string){
		"at the head": func() (*Queues, string) {
			qs := New(make([]wire.Position, 2))
			push(t, qs, 1, plain(1, 2))
			return qs, "0:1 1:1"
		},
		"already executed": func() (*Queues, string) {
			qs := New(make([]wire.Position, 2))
			push(t, qs, 1, plain(1, 2))
			wantSteps(t, qs, "1:1")
			return qs, "0:1"
		},
		"before a restart": func() (*Queues, string) { return New([]wire.Position{{}, {Index: 1, Term: 2}}), "0:1" },
	} {
		qs, want := prepare()
		push(t, qs, 0, part(1, gang))
		if wantSteps(t, qs, want); qs.Aborted() != 1 {
			t.Errorf("%s: %d parts were aborted", name, qs.Aborted())
		}
	}
}

func TestAStampMustFitItsLogAndTheCluster(t *testing.T) {
	for _, mask := range []wire.Mask{0b10, 0b101} {
		qs := New(make([]wire.Position, 2))
		push(t, qs, 0, part(1, wire.Stamp{Mask: mask}))
		if logs, err := qs.Next(); logs != 0 || !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("mask %b gave logs %b and %v", mask, logs, err)
		}
	}
}
