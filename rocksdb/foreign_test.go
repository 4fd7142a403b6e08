package rocksdb

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/linxGnu/grocksdb"
)

// countForeign has db_bench write a database, and reads it back.
func countForeign(t *testing.T, args ...string) (pairs int, err error) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "db")
	if out, err := exec.CommandContext(t.Context(), "db_bench", append(args, "--num=100", "--db="+dir)...).CombinedOutput(); err != nil {
		t.Fatalf("db_bench: %v\n%s", err, out)
	}
	f, err := OpenForeign(dir)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	err = f.Each(func(_, _ []byte) bool {
		pairs++
		return true
	})
	return pairs, err
}

func TestForeignLayouts(t *testing.T) {
	for name, args := range map[string][]string{
		"WAL elsewhere": {"--benchmarks=fillseq", "--wal_dir=" + t.TempDir()},
		"blob files":    {"--benchmarks=fillseq,flush", "--enable_blob_files", "--min_blob_size=1"},
		"universal":     {"--benchmarks=fillseq,flush", "--compaction_style=1", "--compression_type=zstd"},
	} {
		if pairs, err := countForeign(t, args...); pairs != 100 || err != nil {
			t.Errorf("%s: %d pairs, %v", name, pairs, err)
		}
	}
}

func TestForeignMergeOperandsAreRefused(t *testing.T) {
	for _, benchmarks := range []string{"mergerandom", "mergerandom,flush"} {
		pairs, err := countForeign(t, "--benchmarks="+benchmarks, "--merge_operator=put")
		if err == nil || !strings.Contains(strings.ToLower(err.Error()), "merge") {
			t.Errorf("%s: %d pairs, %v", benchmarks, pairs, err)
		}
	}
}

// writeEntity makes a database with a plain key, and then an entity with the given columns.
func writeEntity(t *testing.T, columns string, flushed bool) string {
	t.Helper()
	dir, options := filepath.Join(t.TempDir(), "db"), grocksdb.NewDefaultOptions()
	defer options.Destroy()
	options.SetCreateIfMissing(true)
	db, err := grocksdb.OpenDb(options, dir)
	must(t, err)
	defer db.Close()
	// The C API has no PutEntity, but takes a batch's bytes.
	const header, plain, entity = "\x00\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00", "\x01\x01a\x011", "\x16\x04user"
	batch := grocksdb.WriteBatchFrom(append(append([]byte(header+plain+entity), byte(len(columns))), columns...))
	defer batch.Destroy()
	writing := grocksdb.NewDefaultWriteOptions()
	defer writing.Destroy()
	must(t, db.Write(writing, batch))
	if flushed {
		db.CompactRange(grocksdb.Range{})
	}
	return dir
}

func TestForeignEntitiesAreRefusedUnlessNothingIsLost(t *testing.T) {
	// version | count | { name | value size }... | values
	const named, mixed, onlyDefault = "\x01\x01\x03age\x0242", "\x01\x02\x00\x01\x03age\x02v42", "\x01\x01\x00\x01v"
	for _, flushed := range []bool{false, true} {
		for _, columns := range []string{named, mixed} {
			if _, err := OpenForeign(writeEntity(t, columns, flushed)); err == nil || !strings.Contains(err.Error(), `key "user" is a wide-column entity`) {
				t.Errorf("columns %q, flushed %v: %v", columns, flushed, err)
			}
		}
		f, err := OpenForeign(writeEntity(t, onlyDefault, flushed))
		must(t, err)
		got := ""
		must(t, f.Each(func(key, value []byte) bool {
			got += string(key) + "=" + string(value) + " "
			return true
		}))
		if f.Close(); got != "a=1 user=v " {
			t.Errorf("flushed %v: read %q", flushed, got)
		}
	}
}
