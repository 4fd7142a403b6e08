package payload

import (
	"bytes"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/raftlog/internal/fixture"
)

func TestSplitKeepsItemsWhole(t *testing.T) {
	item := fixture.Item("0123456789")
	joined := bytes.Repeat(item, 5)
	for limit, want := range map[int][]int{
		len(item) - 1:   {1, 1, 1, 1, 1},
		2 * len(item):   {2, 2, 1},
		4*len(item) - 1: {3, 2},
		len(joined):     {5},
	} {
		spans := Split(joined, limit)
		var items []int
		for _, span := range spans {
			items = append(items, len(span.Data)/len(item))
		}
		if !slices.Equal(items, want) {
			t.Errorf("limit %d: the spans hold %v items, want %v", limit, items, want)
		}
		if !bytes.Equal(Join(spans), joined) || Size(spans) != len(joined) || Checksum(spans) != host.Checksum(0, joined) {
			t.Errorf("limit %d: splitting changed the bytes, the size or the checksum", limit)
		}
	}
}

func TestSpansShareDatagrams(t *testing.T) {
	item := fixture.Item("0123456789")
	spans := Split(bytes.Repeat(item, 5), 1)
	for limit, want := range map[int]int{1: 5, 2 * len(item): 3, 5 * len(item): 1} {
		if got := Datagrams(spans, limit); got != want {
			t.Errorf("limit %d: %d datagrams, want %d", limit, got, want)
		}
	}
}
