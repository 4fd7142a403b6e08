package config

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/host"
)

func TestABookIsReadWholeOrNotAtAll(t *testing.T) {
	dir := t.TempDir()
	var entries []address.Entry
	for _, text := range []string{"1=db1:7400", "2=[fd00::2]:7400,control=10.0.0.2:7500"} {
		m, err := ParseMember(text)
		if m.Generation = uint64(m.ID) << 40; err != nil {
			t.Fatal(err)
		}
		entries = append(entries, address.Of(m))
	}
	if err := SaveBook(dir, 7, entries); err != nil {
		t.Fatal(err)
	}
	if got, err := LoadBook(dir, 7); err != nil || !slices.Equal(got, entries) {
		t.Fatalf("read back %v, %v", got, err)
	}
	if _, err := LoadBook(dir, 8); !errors.Is(err, host.ErrForeign) {
		t.Errorf("another cluster's gives %v", err)
	}

	path := filepath.Join(dir, BookFile)
	good, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	refused := func(data []byte, want error) {
		t.Helper()
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := LoadBook(dir, 7); !errors.Is(err, want) {
			t.Fatalf("%q gives %v, %v", data, got, err)
		}
	}
	for i := range good {
		flipped := slices.Clone(good)
		flipped[i] ^= 1
		refused(flipped, host.ErrDamaged)
		refused(good[:i], host.ErrDamaged)
	}
	newer := make([]byte, bookHeader)
	host.Frame{Magic: bookFrame.Magic, Version: bookFrame.Version + 1}.Put(newer, nil)
	refused(newer, host.ErrNewerFormat)
}
