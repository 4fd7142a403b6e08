package replica

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

func TestFailedReadsFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), failedName)
	written := &failedReads{path: path, cluster: 7, reads: make([]recallRequest, maxFailed)}
	last := recallRequest{Log: 3, Index: 1 << 40, Ordinal: 9}
	if err := written.add(last); err != nil {
		t.Fatal(err)
	}
	loaded := &failedReads{path: path, cluster: 7}
	if err := loaded.load(4); err != nil || len(loaded.reads) != maxFailed || !loaded.has(last) {
		t.Fatalf("loaded %d reads: %v", len(loaded.reads), err)
	}

	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	changed := func(frame host.Frame, at int, value byte) []byte {
		body, out := slices.Clone(file[failedEnvelope:]), make([]byte, len(file))
		body[at] = value
		frame.Put(out, body)
		return out
	}
	newer := host.Frame{Magic: failedFrame.Magic, Version: failedFrame.Version + 1}
	for name, c := range map[string]struct {
		file []byte
		want error
	}{
		"empty":           {nil, host.ErrDamaged},
		"cut short":       {file[:len(file)-failedRecord], host.ErrDamaged},
		"no such log":     {changed(failedFrame, failedHeader, 4), host.ErrDamaged},
		"newer":           {changed(newer, 0, 7), host.ErrNewerFormat},
		"another cluster": {changed(failedFrame, 0, 8), host.ErrForeign},
	} {
		if reads, err := loaded.decode(c.file, 4); !errors.Is(err, c.want) || reads != nil {
			t.Errorf("%s: %d reads, %v", name, len(reads), err)
		}
	}
}

func FuzzFailedReads(f *testing.F) {
	const logs = 4
	f.Add(append([]byte{7}, make([]byte, failedHeader+failedRecord-1)...))
	f.Fuzz(func(t *testing.T, body []byte) {
		body = body[:min(len(body), failedHeader+maxFailed*failedRecord)]
		file := make([]byte, failedEnvelope+len(body))
		failedFrame.Put(file, body)
		reads, err := (&failedReads{cluster: 7}).decode(file, logs)
		if err == nil && failedHeader+len(reads)*failedRecord != len(body) {
			t.Fatalf("%d reads from %d bytes", len(reads), len(body))
		}
		if slices.ContainsFunc(reads, func(r recallRequest) bool { return r.Log >= logs }) {
			t.Fatalf("a read of a log that does not exist: %v", reads)
		}
	})
}
