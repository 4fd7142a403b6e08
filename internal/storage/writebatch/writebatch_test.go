package writebatch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// recorder writes what it is given as text, and as the records of a new batch.
type recorder struct {
	calls   []string
	records []byte
}

func (r *recorder) add(name string, tag byte, parts ...[]byte) {
	r.calls, r.records = append(r.calls, fmt.Sprintf("%s%q", name, parts)), append(r.records, tag)
	for _, part := range parts {
		r.records = append(binary.AppendUvarint(r.records, uint64(len(part))), part...)
	}
}

func (r *recorder) Put(key, value []byte)       { r.add("put", 0x01, key, value) }
func (r *recorder) Delete(key []byte)           { r.add("delete", 0x00, key) }
func (r *recorder) DeleteRange(from, to []byte) { r.add("range", 0x0f, from, to) }

func batch(count int, records string) []byte {
	return append(binary.LittleEndian.AppendUint32(make([]byte, 8), uint32(count)), records...)
}

var cases = []struct {
	data []byte
	want string
	err  error
}{
	{batch(0, ""), "", nil},
	{batch(3, "\x0d\x01\x01k\x00\x00\x01d\x07\x01s"), `put["k" ""] delete["d"] delete["s"]`, nil},
	{batch(2, "\x05\x00\x01k\x01v\x0e\x00\x01a\x01b"), `put["k" "v"] range["a" "b"]`, nil},
	// To RocksDB an empty end is an empty range. To Eyewall it would be every key.
	{batch(2, "\x0f\x00\x00\x0f\x01a\x01a"), "", nil},
	{batch(1, "\x0f\x01a\x00"), "ends before it starts", ErrMalformed},
	{batch(2, "\x00\x01k\x02\x01k\x01v"), "Merge (operation 1, at byte 15)", ErrUnsupported},
	{batch(1, "\x05\x07\x01k\x01v"), "Put in column family 7", ErrUnsupported},
	{batch(1, "\x16\x01k\x01v"), "PutEntity", ErrUnsupported},
	{batch(0, "\x09"), "BeginPrepare", ErrUnsupported},
	{batch(1, "\x7f"), "unknown tag 0x7f", ErrUnsupported},
	{batch(2, "\x00\x01k"), "counts 2 operations, but it holds 1", ErrMalformed},
	{batch(1, "\x01\x01k\x05v"), "Put is cut short", ErrMalformed},
	{batch(1, "\x00\xff\xff\xff\xff\xff\xff\xff\xff\x7f"), "Delete is cut short", ErrMalformed},
	{[]byte("short"), "less than its header", ErrMalformed},
}

func TestParse(t *testing.T) {
	for _, c := range cases {
		var r recorder
		switch err := Parse(c.data, &r); {
		case !errors.Is(err, c.err), err != nil && !strings.Contains(err.Error(), c.want):
			t.Errorf("%q: got %v, want %v with %q", c.data, err, c.err, c.want)
		case err == nil && strings.Join(r.calls, " ") != c.want:
			t.Errorf("%q: got %s, want %s", c.data, r.calls, c.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range cases {
		f.Add(c.data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second recorder
		if err := Parse(data, &first); err != nil {
			if !errors.Is(err, ErrMalformed) && !errors.Is(err, ErrUnsupported) {
				t.Fatalf("an error of no kind: %v", err)
			}
			return
		}
		err := Parse(batch(len(first.calls), string(first.records)), &second)
		if err != nil || !slices.Equal(first.calls, second.calls) {
			t.Fatalf("%s came back as %s (%v)", first.calls, second.calls, err)
		}
		if !bytes.HasSuffix(data, []byte{0x0d}) && Parse(data[:len(data)-1], new(recorder)) == nil {
			t.Fatal("a batch without its last byte was accepted")
		}
	})
}
