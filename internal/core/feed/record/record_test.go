package record

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func someRows() (encoded []byte) {
	for _, r := range []Row{
		{Change: store.Change{Kind: store.Put, Key: []byte("a"), Value: []byte("1")}, First: true},
		{Change: store.Change{Kind: store.Put, Family: store.Streams, Key: []byte("k"), Value: []byte("2")}},
		{Change: store.Change{Kind: store.Delete, Key: []byte("k")}, First: true, Expired: true},
		{Change: store.Change{Kind: store.DeleteRange, Key: []byte("b"), Value: []byte("\xff")}, Unbounded: true},
		{Change: store.Change{Kind: store.Delete, Key: []byte("z")}},
	} {
		encoded = r.Append(encoded)
	}
	return encoded
}

// Rows are stored, and backups keep them.
func TestTheBytesOfRowsNeverChange(t *testing.T) {
	if got, want := someRows(), "\x10\x01a\x011"+"\x04\x01k\x012"+"\x31\x01k"+"\x42\x01b\x01\xff"+"\x01\x01z"; string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRowsThatAreLeftOutKeepTheirPlacesAndTheirBatches(t *testing.T) {
	got, kept, ok := AppendTouching(nil, someRows(), wire.Only([]byte("k")))
	if want := "\x13\x02" + "\x31\x01k" + "\x42\x01b\x01\xff" + "\x03\x01"; string(got) != want || kept != 2 || !ok {
		t.Errorf("got %q with %d rows, want %q", got, kept, want)
	}
}

func TestALongPrefixIsRoundedOutwards(t *testing.T) {
	for _, fill := range []byte{'p', 0xFF} {
		key := append([]byte("a"), bytes.Repeat([]byte{fill}, wire.MaxKey-1)...)
		for _, keys := range []wire.Range{wire.Only(key), wire.Only(key[1:])} {
			encoded := (&Request{Keys: keys}).Append(nil)
			if r, err := ParseRequest(encoded); err != nil || !r.Keys.Covers(keys) || len(encoded) > 3*wire.MaxBoundary {
				t.Errorf("%d bytes ask for %v (%v)", len(encoded), r.Keys, err)
			}
		}
	}
}

func FuzzPage(f *testing.F) {
	at := Position{Time: 1, Transaction: 2, Shard: 3, Log: 4, Row: 5}
	sample := Page{
		Head: Head{Shard: 3, On: true, Range: wire.Only([]byte("a")), Reached: 7}, Next: After(7),
		Neighbours: []Neighbour{{Shard: 1, Generation: 2, Time: 3}}, Pieces: []Piece{{at, someRows()}},
	}
	f.Add(sample.Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		page, err := ParsePage(data)
		if err != nil {
			return
		}
		if again, err := ParsePage(page.Append(nil)); err != nil || !reflect.DeepEqual(page, again) {
			t.Errorf("%+v comes back as %+v (%v)", page, again, err)
		}
		for _, piece := range page.Pieces {
			if rows, kept, ok := AppendTouching(nil, piece.Rows, page.Range); ok && kept > len(rows) {
				t.Errorf("%d rows take %d bytes", kept, len(rows))
			}
		}
	})
}
