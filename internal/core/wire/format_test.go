package wire

import (
	"fmt"
	"reflect"
	"testing"
)

// Released clients and stores hold these numbers. A new one goes at the end of its list.
func TestNumbersKeepTheirMeaning(t *testing.T) {
	inOrder(t, 1, OpReplicate, OpPut, OpDelete, OpDeleteRange, OpIncrement, OpAbsent, OpPresent, OpEqual,
		OpCommand, OpSnapshot, OpRenew, OpAppend, OpFence, OpTrim, OpRetain, OpDrop,
		OpGet, OpExists, OpScan, OpReadStream, OpStreamInfo, OpListStreams, OpQuery, OpCounts, OpSettings,
		OpPrepare, OpDecide, OpFinish, OpInquire, OpForget, OpYield, OpShed, OpAbsorb, OpExtend, OpSetMap, OpShard, OpMeasure, OpExport, OpMap,
		OpGetToCache, OpRevocations, OpFeed, OpFeedHead, OpTick, OpPutExpiring, OpExpire, OpTTL, OpDump, OpSetDeadline)
	inOrder(t, 0, OK, Found, Missing, ConditionFailed, NotInteger, Overflow, Fenced, WrongOffset, NoStream, Trimmed, TooLarge, Damaged, Refused, Locked, Moved)
	inOrder(t, 0, StatusDone, StatusBusy, StatusGap, StatusRewind, StatusExpired, StatusRetry,
		StatusElsewhere, StatusParked, StatusNoSnapshot, StatusInvalid, StatusDamaged, StatusMoved, StatusLocked, StatusBehind)
	inOrder(t, 0, Linearizable, Weak, Causal, AtSnapshot)
	inOrder(t, 1, ItemRequest, ItemPreamble, ItemStamp, ItemMembers, ItemLevel, ItemSetting)
}

func inOrder[N ~uint8](t *testing.T, first N, numbers ...N) {
	t.Helper()
	for i, n := range numbers {
		if want := first + N(i); n != want {
			t.Errorf("%T %d has become %d", n, want, n)
		}
	}
}

// Clients and replicas of all releases must send a key to the same log.
func TestKeysKeepTheirLogs(t *testing.T) {
	// The published XXH64 sums of these keys start with EF46 and D24E.
	for key, want := range map[string]string{"": "0 2 14", "a": "0 2 13"} {
		if got := fmt.Sprint(LogOf([]byte(key), 1), LogOf([]byte(key), 3), LogOf([]byte(key), MaxLogs)); got != want {
			t.Errorf("of 1, 3 and 16 logs, %q is on %s, want %s", key, got, want)
		}
	}
}

func TestALaterReleaseMayAddFields(t *testing.T) {
	ignoresMore(t, Notice{Leader: 1, Members: someMembers}, (*Notice).Append, ParseNotice)
	ignoresMore(t, Pulse{Term: 1, Members: someMembers}, (*Pulse).Append, ParsePulse)
	ignoresMore(t, Pull{ID: 1}, (*Pull).Append, ParsePull)
	ignoresMore(t, Counts{Puts: 1}, (*Counts).Append, ParseCounts)
	ignoresMore(t, Preamble{Commit: someVector}, func(p *Preamble, dst []byte) []byte { return p.Append(dst)[itemHeader:] }, ParsePreamble)
}

func ignoresMore[V any](t *testing.T, sample V, encode func(*V, []byte) []byte, parse func([]byte) (V, error)) {
	t.Helper()
	if got, err := parse(append(encode(&sample, nil), "more"...)); err != nil || !reflect.DeepEqual(got, sample) {
		t.Errorf("%+v came back as %+v, %v", sample, got, err)
	}
}

// Sessions store the text, so a replica of the first release and of this one must agree on it.
func TestAnOpAboveTheLevelIsUnknown(t *testing.T) {
	for code := OpCounts + 1; code <= codeBits; code++ {
		ops := append((&Op{Code: OpDelete, Key: []byte("k")}).Append(nil), byte(code))
		want := fmt.Sprintf("operation 2 (op %d) is malformed or unknown", uint8(code))
		if _, err := CheckWrite(ops, 1, Level1); err == nil || err.Error() != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestThePulseOfTheFirstReleaseHasNoLevel(t *testing.T) {
	sent := (&Pulse{Term: 1, Members: someMembers, MaxLevel: Level2}).Append(nil)
	const added = 1 + 2*8 // the level, and what witnesses need
	for want, body := range map[Level][]byte{Level2: sent, 0: sent[:len(sent)-added]} {
		if got, err := ParsePulse(body); err != nil || got.MaxLevel != want {
			t.Errorf("got level %d (%v), want %d", got.MaxLevel, err, want)
		}
	}
}

// Calls share a request, so the ones after it must not be told that they failed.
func TestAnUnknownOutcomeFailsOnlyItsOwnOp(t *testing.T) {
	want := []Result{{}, {Outcome: outcomeBits, Data: []byte("a later release's reason")}, {}, {Number: 7}}
	var w ResultWriter
	for i, r := range want {
		w.Add(i, r)
	}
	if checkResults(t, w.Bytes(), want); !want[1].Outcome.Failed() {
		t.Error("it reads as a success")
	}
}
