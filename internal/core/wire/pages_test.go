package wire

import (
	"bytes"
	"slices"
	"testing"
)

func TestALoneResultIsEncodedAsAnyOther(t *testing.T) {
	for _, size := range []int{1, 127, 128, 1<<14 - 1, 1 << 14, 1<<21 - 1, 1 << 21} {
		for _, number := range []uint64{0, 300} {
			data := bytes.Repeat([]byte("abc"), size)[:size]
			var w ResultWriter
			w.Add(0, Result{Number: number, Data: data})
			got := AppendLoneResult(nil, number, func(dst []byte) []byte { return append(dst, data...) })
			if !bytes.Equal(got, w.Bytes()) {
				t.Errorf("%d bytes, number %d: %.8x, want %.8x", size, number, got, w.Bytes())
			}
		}
	}
}

func TestReceiptsFollowAPull(t *testing.T) {
	pull, handles := Pull{ID: 1, Handle: 2, Offset: 3}, []uint64{7, 1 << 40}
	body := AppendReceipts(pull.Append(nil), handles)
	if got, err := ParsePull(body); got != pull || err != nil {
		t.Errorf("the pull came back as %+v, %v", got, err)
	}
	for size := range len(body) + 1 {
		want := handles[:max(size-pullSize-1, 0)/8]
		if got := ParseReceipts(nil, body[:size]); !slices.Equal(got, want) {
			t.Errorf("%d bytes hold %v, want %v", size, got, want)
		}
	}
}
