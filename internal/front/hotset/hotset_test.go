package hotset

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func keysIn(path string) (keys []string, err error) {
	err = read(path, func(key string) bool {
		keys = append(keys, key)
		return true
	})
	return keys, err
}

func TestDamageCostsOnlyItsBlock(t *testing.T) {
	keys := []string{"", "\x00\n", strings.Repeat("a", wire.MaxKey), strings.Repeat("b", wire.MaxKey)}
	for i := range 10000 {
		keys = append(keys, fmt.Sprint("key", i))
	}
	path := filepath.Join(t.TempDir(), fileName)
	check(t, write(path, slices.Values(keys)))
	if got, err := keysIn(path); err != nil || !slices.Equal(got, keys) {
		t.Fatalf("read %d of %d keys: %v", len(got), len(keys), err)
	}
	sound, err := os.ReadFile(path)
	check(t, err)
	flipped := bytes.Clone(sound)
	flipped[100] ^= 1
	for name, c := range map[string]struct {
		data []byte
		want []string
	}{"flipped": {flipped, keys[3:]}, "cut short": {sound[:blockSize+100], keys[:3]}, "empty": {}} {
		check(t, os.WriteFile(path, c.data, 0o600))
		if got, err := keysIn(path); !errors.Is(err, host.ErrDamaged) || !slices.Equal(got, c.want) {
			t.Errorf("%s: read %d keys, want %d: %v", name, len(got), len(c.want), err)
		}
		f, err := Open(filepath.Dir(path))
		check(t, err)
		check(t, f.Close())
	}
}

func TestAFolderThatIsInUseOrNewerIsRefused(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "folder")
	f, err := Open(dir)
	check(t, err)
	if _, err := Open(dir); !errors.Is(err, oshost.ErrLocked) {
		t.Errorf("a second Open gave %v", err)
	}
	check(t, f.Close())

	newer := make([]byte, 100)
	host.Frame{Magic: frame.Magic, Version: frame.Version + 1}.Put(newer, []byte("unknown"))
	check(t, os.WriteFile(f.path, newer, 0o600))
	if _, err := Open(dir); !errors.Is(err, host.ErrNewerFormat) {
		t.Errorf("Open of a newer format gave %v", err)
	}
	if after, _ := os.ReadFile(f.path); !bytes.Equal(after, newer) {
		t.Error("the newer file was changed")
	}
}
