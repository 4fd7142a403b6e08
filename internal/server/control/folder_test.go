package control

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func folderOf(t testing.TB, files map[string]string) string {
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func filesOf(dir string) map[string]string {
	files := map[string]string{}
	for _, e := range must(os.ReadDir(dir)) {
		files[e.Name()] = string(must(os.ReadFile(filepath.Join(dir, e.Name()))))
	}
	return files
}

func TestFetchSendsOnlyWhatIsMissing(t *testing.T) {
	f := newFixture(t)
	big := strings.Repeat("sst", 1<<20)
	want := map[string]string{"1.sst": big, "2.sst": "resumed", "3.sst": "theirs", "4.sst": "cut short", "empty": ""}
	source, released := folderOf(t, want), make(chan struct{})
	HandleFolder(f.server, "/folder", ReplicaOrAdmin, func(context.Context, uint64) (string, func(), error) {
		return source, func() { close(released) }, nil
	})
	before := map[string]string{"1.sst": big, "3.sst": "ours.."}
	fetch := Fetch{Reuse: folderOf(t, before), Dir: folderOf(t, map[string]string{"2.sst": "resumed", "4.sst": "cut", "stale": "x"})}
	if err := os.Link(filepath.Join(fetch.Reuse, "3.sst"), filepath.Join(fetch.Dir, "3.sst")); err != nil {
		t.Fatal(err)
	}
	got, err := FetchFolder(t.Context(), f.replica, f.member, "/folder", fetch)
	if err != nil || !maps.Equal(filesOf(fetch.Dir), want) || len(got.Files) != len(want) {
		t.Fatalf("got %+v, %v", got, err)
	}
	if got.Received != int64(len("theirs"+"cut short")) || got.Reused != int64(len(big+"resumed")) {
		t.Errorf("received %d and reused %d", got.Received, got.Reused)
	}
	if !maps.Equal(filesOf(fetch.Reuse), before) {
		t.Error("the reused folder changed")
	}
	<-released
	if _, err := FetchFolder(t.Context(), f.client, f.member, "/folder", fetch); CodeOf(err) != Forbidden {
		t.Errorf("a client fetched: %v", err)
	}
}

func TestFetchReportsRefusalsAndStalls(t *testing.T) {
	f := newFixture(t)
	HandleFolder(f.server, "/refused", Anyone, func(context.Context, uint64) (string, func(), error) {
		return "", nil, Errorf(Unavailable, "rebuilding")
	})
	HandleFolder(f.server, "/stuck", Anyone, func(ctx context.Context, _ uint64) (string, func(), error) {
		<-ctx.Done()
		return "", nil, ctx.Err()
	})
	if _, err := FetchFolder(t.Context(), f.admin, f.member, "/refused", Fetch{Dir: t.TempDir()}); CodeOf(err) != Unavailable || !strings.Contains(err.Error(), "rebuilding") {
		t.Errorf("refused: %v", err)
	}
	if _, err := FetchFolder(t.Context(), f.admin, f.member, "/stuck", Fetch{Dir: t.TempDir(), stall: 100 * time.Millisecond}); !errors.Is(err, errStalled) {
		t.Errorf("stuck: %v", err)
	}
}

func streamOf(t testing.TB, files map[string]string) []byte {
	stream := bytes.NewBuffer([]byte{folderVersion})
	if err := (&sender{w: stream}).sendFolder(folderOf(t, files), nil); err != nil {
		t.Fatal(err)
	}
	return stream.Bytes()
}

func receive(dir string, stream []byte) error {
	return must(newReceiver(Fetch{Dir: dir})).receive(bytes.NewReader(stream))
}

func TestBadStreamsAreRefused(t *testing.T) {
	stream := streamOf(t, map[string]string{"name": "contents"})
	for n := range stream {
		if receive(t.TempDir(), stream[:n]) == nil {
			t.Errorf("accepted %d bytes of %d", n, len(stream))
		}
	}
	if err := receive(t.TempDir(), bytes.Replace(stream, []byte("contents"), []byte("cantents"), 1)); !errors.Is(err, host.ErrDamaged) {
		t.Errorf("damaged: %v", err)
	}
	if err := receive(t.TempDir(), []byte{folderVersion + 1}); !errors.Is(err, host.ErrNewerFormat) {
		t.Errorf("newer: %v", err)
	}
	outer := t.TempDir()
	err := receive(filepath.Join(outer, "in"), bytes.Replace(stream, []byte("name"), []byte("../x"), 1))
	if _, statErr := os.Stat(filepath.Join(outer, "x")); !errors.Is(err, wire.ErrMalformed) || !errors.Is(statErr, fs.ErrNotExist) {
		t.Errorf("a name outside the folder: %v, %v", err, statErr)
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(streamOf(f, map[string]string{"a": "1", "b": ""}))
	f.Fuzz(func(t *testing.T, stream []byte) {
		outer := t.TempDir()
		r := must(newReceiver(Fetch{Dir: filepath.Join(outer, "in")}))
		if r.receive(bytes.NewReader(stream)) == nil {
			for _, file := range r.done.Files {
				if must(Describe(filepath.Join(r.Dir, file.Name))) != file {
					t.Fatalf("%s is not as described", file.Name)
				}
			}
		}
		if len(must(os.ReadDir(outer))) != 1 {
			t.Fatal("wrote outside the folder")
		}
	})
}
