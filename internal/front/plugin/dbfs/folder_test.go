package dbfs

import (
	"errors"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
)

// The file system itself is tested under RocksDB, in test/plugin.

const sampleGuard = guardNotice + guardPrefix + `{"version":2,"cluster":"c","name":"n","database":"d","tenure":"t"}` + "\n"

func TestWhatAFolderHolds(t *testing.T) {
	damaged, newer := sampleGuard[:len(sampleGuard)-9], strings.Replace(sampleGuard, `:2`, `:3,"name":[]`, 1)
	for _, c := range []struct {
		current, other string
		want           kind
		err            error
	}{
		{"", "LOG", empty, nil},
		{"", "000007.sst", plain, nil},
		{"MANIFEST-000005\n", "MANIFEST-000005", plain, nil},
		{sampleGuard, "000007.sst", cached, nil},
		{strings.Replace(sampleGuard, `:2`, `:1`, 1), "000007.sst", walOnly, nil},
		{damaged, "LOG", empty, nil},
		{damaged, "000007.sst", plain, host.ErrDamaged},
		{newer, "LOG", empty, host.ErrNewerFormat},
	} {
		root := t.TempDir()
		if err := os.CopyFS(root, fstest.MapFS{currentName: {Data: []byte(c.current)}, c.other: {}}); err != nil {
			t.Fatal(err)
		}
		if f, err := inspect(root); f.kind != c.want || !errors.Is(err, c.err) {
			t.Errorf("%q beside %s: got %d, %v", c.current, c.other, f.kind, err)
		}
	}
}

func FuzzParseGuard(f *testing.F) {
	f.Add([]byte(sampleGuard))
	f.Fuzz(func(t *testing.T, current []byte) {
		if g, k, err := parseGuard(current); k == cached && (err != nil || g.Version != catalog.Version || g.Name == "") {
			t.Fatalf("accepted %+v, %v", g, err)
		}
	})
}
