package nvm

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/sys/mapped"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestARingOutlivesItsMapping(t *testing.T) {
	shm, err := os.MkdirTemp("/dev/shm", "nvm-test") // it must be on tmpfs
	must(t, err)
	defer func() { must(t, os.RemoveAll(shm)) }()
	for _, dir := range []string{t.TempDir(), shm} {
		path, layout := filepath.Join(dir, "nvm"), Layout{Logs: 4, Buffers: 1000, MTU: 9000}
		m, err := mapped.Open(path, layout.Size(), false)
		must(t, err)
		var st syscall.Stat_t
		if must(t, syscall.Stat(path, &st)); st.Blocks*512 < int64(layout.Size()) {
			t.Errorf("only %d blocks of %s are allocated", st.Blocks, path)
		}
		arena, rings, err := Format(m.Bytes(), layout, 5, CPU())
		must(t, err)
		if mem, _ := arena.Memory(); &mem[0] != &m.Bytes()[2*hugePageSize] {
			t.Error("the arena does not start on the first 2 MiB boundary after the rings")
		}
		payload := make([]Span, maxSpans)
		for i := range payload {
			payload[i] = Span{Buffer(i + 1), arena.Bytes(Buffer(i + 1))[:9000]}
			payload[i].Data[8999] = byte(i)
		}
		s := Slot{Term: 1}
		if n := testing.AllocsPerRun(1100, func() { s.Index++; rings[3].Append(s, payload[:1+s.Index/1023*63]) }); n != 0 {
			t.Errorf("%v allocations per Append", n)
		}
		must(t, m.Close())

		m, err = mapped.Open(path, 0, false)
		must(t, err)
		found, err := Recover(m.Bytes())
		must(t, errors.Join(err, m.Close()))
		entries := found.Logs[3].Entries
		if last := entries[len(entries)-1]; found.Epoch != 5 || len(entries) != 1023 || last.Index != 1023 || last.Payload[64*9000-1] != 63 {
			t.Errorf("recovered %d entries of epoch %d, the last %+v", len(entries), found.Epoch, last.Slot)
		}
	}
}
