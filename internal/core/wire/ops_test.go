package wire

import (
	"bytes"
	"reflect"
	"testing"
)

func TestOpsKeepTheirFields(t *testing.T) {
	key, value := []byte("key"), bytes.Repeat([]byte("v"), 200)
	for _, want := range []Op{
		{Code: OpPut, Chained: true, Key: key, Value: value},
		{Code: OpIncrement, Key: key, Delta: -1 << 63},
		{Code: OpSnapshot, Millis: 1, ID: 1<<64 - 1},
		{Code: OpAppend, Flag: true, Key: key, Value: value, Epoch: 1, Offset: 2},
		{Code: OpRetain, Key: key, Epoch: 1, Bytes: 2, Millis: 3},
		{Code: OpReadStream, Key: key, Offset: 1, Count: 2, Bytes: 3},
		{Code: OpCounts},
	} {
		var got Op
		encoded := want.Append(nil)
		if rest, ok := got.Cut(append(encoded, 'x')); !ok || string(rest) != "x" || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v came back as %+v", want, got)
		}
		if _, ok := got.Cut(encoded[:len(encoded)-1]); ok {
			t.Errorf("a truncated %v was accepted", want.Code)
		}
	}
}

func TestOpsAreCompactAndAllocateNothing(t *testing.T) {
	ops := []Op{{Code: OpReplicate, Value: make([]byte, 16)}, {Code: OpAppend, Key: []byte("s"), Value: []byte{0}, Epoch: 1}}
	if size := ops[0].Size(); size != 18 {
		t.Errorf("replicating 16 bytes takes %d", size)
	}
	buf := make([]byte, 0, 64)
	allocations := testing.AllocsPerRun(10, func() {
		if _, err := CheckWrite(ops[1].Append(ops[0].Append(buf)), 4, MaxLevel); err != nil {
			t.Fatal(err)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func checkResults(t *testing.T, data []byte, want []Result) {
	t.Helper()
	results := NewResults(data)
	for i, w := range want {
		if got := results.Next(); got.Outcome != w.Outcome || got.Number != w.Number || !bytes.Equal(got.Data, w.Data) || results.Err() != nil {
			t.Fatalf("result %d is %+v, want %+v; error %v", i, got, w, results.Err())
		}
	}
}

func TestResultsAreSparse(t *testing.T) {
	want := make([]Result, 1000)
	for i := range 500 {
		want[100+i].Number = uint64(i)
	}
	want[900], want[901] = Result{Outcome: Found, Data: []byte("v")}, Result{Outcome: Fenced, Number: 7}
	var w ResultWriter
	for i, r := range want {
		w.Add(i, r)
	}
	data := w.Bytes()
	if checkResults(t, data, want); len(data) > 16 {
		t.Errorf("the results take %d bytes", len(data))
	}

	truncated := NewResults(data[:2])
	if !truncated.Next().Outcome.Failed() || truncated.Err() == nil {
		t.Error("truncated results read as a success")
	}
}
