package rocksdb

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// FuzzParseDamage checks that RocksDB's words can name nothing but a table of the store.
func FuzzParseDamage(f *testing.F) {
	f.Add("Corruption: block checksum mismatch: stored = 1, computed = 2 in /a/000012.sst offset 4096 size 100")
	f.Add("Corruption: Bad table magic number in /1.sst/../7.sst offset 99999999999999999999")
	f.Fuzz(func(t *testing.T, message string) {
		d := parseDamage(message, false)
		number, isTable := strings.CutSuffix(d.Table, ".sst")
		if d.Offset < -1 || d.Table == "" && d.Offset != -1 || d.Table != "" && (!isTable || strings.Trim(number, "0123456789") != "") {
			t.Fatalf("%+v", d)
		}
	})
}

// FuzzSeparateWALDir checks that another program's options give a folder that they name, or an error.
func FuzzSeparateWALDir(f *testing.F) {
	f.Add("[DBOptions]\n  wal_dir=/\n")
	f.Add("wal_dir=\nwal_dir=no/such/folder")
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, options string) {
		must(t, os.WriteFile(filepath.Join(dir, "OPTIONS-000007"), []byte(options), 0o600))
		if wal, err := separateWALDir(dir); wal != "" && (err != nil || !strings.Contains(options, "wal_dir="+wal)) {
			t.Fatalf("%q, %v", wal, err)
		}
	})
}
