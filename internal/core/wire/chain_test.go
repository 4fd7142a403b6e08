package wire

import (
	"slices"
	"testing"
)

func TestHopsSurviveTheWireAndShortenByOne(t *testing.T) {
	ids := []uint16{1, 0xFFFF, 3, 0x100, 5, 6, 0x8000, 8}
	hops := Hops(ids)
	for ; len(ids) > 0; ids = ids[1:] {
		sent := Peer{Type: TypeRelay, LogTerm: 7, Aux: 7}
		sent.SetHops(hops)
		got, _, err := ParsePeer(sent.Append(nil))
		if hops = got.Hops(); err != nil || !slices.Equal(hops.IDs(), ids) {
			t.Fatalf("sent %v, and got %v, %v", ids, hops, err)
		}
		var first uint16
		if first, hops = hops.Cut(); first != ids[0] {
			t.Fatalf("the first of %v is not %d", ids, first)
		}
	}
	if hops != (Hops{}) {
		t.Errorf("%v is left", hops)
	}
}
