package assembly

import (
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/fixture"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// follower needs entry 1 next.
type follower struct{ Assembler }

func newFollower() *follower { return &follower{New(nvm.NewArena(16, 1500))} }

// receive delivers one byte of text as a chunk, and returns the entry if that completes it.
func (f *follower) receive(index, term uint64, text string, chunk uint8) string {
	span := fixture.Span(f.arena, []byte{text[chunk]})
	defer f.arena.Release(span.Buffer)
	w := wire.Peer{Index: index - 1, Aux: term, Chunk: chunk, Chunks: uint8(len(text)), Sum: host.Checksum(0, []byte(text))}
	spans, _ := f.Add(&w, span, 1)
	defer payload.Release(f.arena, spans)
	return string(payload.Join(spans))
}

func TestChunksAddUpInAnyOrder(t *testing.T) {
	f := newFollower()
	if got := f.receive(1, 1, "abc", 2) + f.receive(1, 1, "abc", 0) + f.receive(1, 1, "abc", 2); got != "" {
		t.Fatalf("with a chunk missing, got %q", got)
	}
	if got := f.receive(1, 1, "abc", 1); got != "abc" || fixture.InUse(f.arena) != 0 {
		t.Errorf("got %q, and %d buffers are still held", got, fixture.InUse(f.arena))
	}
}

func TestEntriesOfDifferentTermsDoNotMix(t *testing.T) {
	f := newFollower()
	if got := f.receive(1, 1, "ab", 0) + f.receive(1, 2, "xy", 1) + f.receive(1, 2, "xy", 0); got != "xy" {
		t.Errorf("got %q", got)
	}
}

func TestAnEntryThatFailsItsChecksumIsDropped(t *testing.T) {
	f := newFollower()
	if got := f.receive(1, 1, "ab", 0) + f.receive(1, 1, "xy", 1); got != "" || fixture.InUse(f.arena) != 0 {
		t.Errorf("got %q, and %d buffers are still held", got, fixture.InUse(f.arena))
	}
}

func TestAnEmptyEntryHoldsNoBuffer(t *testing.T) {
	f := newFollower()
	if spans, ok := f.Add(&wire.Peer{Chunks: 1}, fixture.Span(f.arena, nil), 1); !ok || spans != nil {
		t.Errorf("got %v, %v", spans, ok)
	}
}

func TestLaterEntriesNeverPushOutTheNext(t *testing.T) {
	f := newFollower()
	for index := range uint64(10) {
		f.receive(index+1, 1, "ab", 0)
	}
	if held := fixture.InUse(f.arena); held != maxPartial {
		t.Errorf("%d buffers are held, want %d", held, maxPartial)
	}
	if got := f.receive(1, 1, "ab", 1); got != "ab" {
		t.Errorf("the next entry came out as %q", got)
	}
	if f.Close(); fixture.InUse(f.arena) != 0 {
		t.Error("Close left buffers held")
	}
}
