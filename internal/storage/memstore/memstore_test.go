package memstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/store/storetest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func set(t testing.TB, s *Store, value string) {
	t.Helper()
	var b store.Batch
	b.Put(store.Keys, []byte("k"), []byte(value))
	must(t, s.Write(&b))
}

func expect(t *testing.T, s *Store, want string) {
	t.Helper()
	if got, err := s.Get(store.Keys, []byte("k")); err != nil || string(got) != want {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
}

func TestMatchesModel(t *testing.T) {
	storetest.Run(t, New(), func(dir string) (store.Store, error) { return Open(dir) })
}

func TestCrashKeepsAPrefix(t *testing.T) {
	s := New()
	set(t, s, "a")
	must(t, s.Flush())
	set(t, s, "b")
	set(t, s, "c")
	for keep := range s.Unflushed() + 1 {
		expect(t, s.Crash(keep), "abc"[keep:keep+1])
	}
	clone := s.Clone()
	set(t, s, "d")
	expect(t, clone.Crash(0), "c")
}

func TestFileHoldsTheLastFlush(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "store")
	if _, err := Open(dir); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("Open of nothing: %v", err)
	}
	must(t, Create(dir))
	s, err := Open(dir)
	must(t, err)
	set(t, s, "flushed")
	must(t, s.Flush())
	set(t, s, "lost")
	s, err = Open(dir)
	must(t, err)
	expect(t, s, "flushed")
}

func encoded(t testing.TB) []byte {
	t.Helper()
	s := New()
	set(t, s, "value")
	var file bytes.Buffer
	must(t, s.live.encode(&file))
	return file.Bytes()
}

func seal(body []byte) []byte {
	return binary.LittleEndian.AppendUint32(bytes.Clone(body), host.Checksum(0, body))
}

func TestDecodeRefusesDamageAndNewerFormats(t *testing.T) {
	file := encoded(t)
	for bit := range 8 * len(file) {
		file[bit/8] ^= 1 << (bit % 8)
		if _, err := decode(file); !errors.Is(err, host.ErrDamaged) {
			t.Fatalf("bit %d flipped: %v", bit, err)
		}
		file[bit/8] ^= 1 << (bit % 8)
	}
	file[len(magic)]++
	if _, err := decode(seal(file[:len(file)-sumSize])); !errors.Is(err, host.ErrNewerFormat) {
		t.Fatalf("newer format: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	file := encoded(f)
	f.Add(file[:len(file)-sumSize])
	f.Fuzz(func(t *testing.T, body []byte) {
		s, err := decode(seal(body))
		if err != nil {
			return
		}
		var again bytes.Buffer
		must(t, s.encode(&again))
		_, err = decode(again.Bytes())
		must(t, err)
	})
}
