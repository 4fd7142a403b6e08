package repair_test

import (
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// foreignDB has ldb make a database with a table, and later changes that are only in its WAL.
func foreignDB(t *testing.T) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "db")
	ldb(t, dir, "--create_if_missing", "batchput", "a", "old", "b", "2")
	ldb(t, dir, "delete", "b")
	ldb(t, dir, "--hex", "batchput", "0x61", "0x31", "0xff", "0x00")
	return dir
}

func contents(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := make(map[string]string)
	for _, e := range entries {
		data, err := os.ReadFile(filepath.Join(dir, e.Name()))
		must(t, err)
		files[e.Name()] = string(data)
	}
	return files
}

func TestImportFromRocksDB(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Replicas: 1})
	damage := func(pattern string) func(*testing.T, string) {
		return func(t *testing.T, dir string) {
			paths, _ := filepath.Glob(filepath.Join(dir, pattern))
			must(t, bitrot.Flip(paths[len(paths)-1], 8*10))
		}
	}
	for want, spoil := range map[string]func(*testing.T, string){
		`"orders"`:                  func(t *testing.T, dir string) { ldb(t, dir, "create_column_family", "orders") },
		"not a RocksDB database":    func(t *testing.T, dir string) { must(t, os.RemoveAll(dir)) },
		"block checksum mismatch":   damage("*.sst"),
		"Corruption: checksum mism": damage("*.log"),
	} {
		dir := foreignDB(t)
		spoil(t, dir)
		c.Run("import", "--from-rocksdb", dir).Want(t, 2, want)
	}
	c.Run("import", "--from-rocksdb", c.storeDir(1)).Want(t, 2, "has the database open")
	c.Run("import", "--from-rocksdb", "x", "file").Want(t, 2, "either")

	dir := foreignDB(t)
	before := contents(t, dir)
	c.Run("import", "--from-rocksdb", dir).Want(t, 0, "keys imported: 2")
	const want = `{"key":"a","value":"1"}` + "\n" + `{"key_base64":"/w==","value":"\u0000"}` + "\n"
	if got := c.Must("export"); got != want {
		t.Errorf("exported %s", got)
	}
	if !maps.Equal(before, contents(t, dir)) {
		t.Error("the import changed its source")
	}
}
