package rocksdb

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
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
