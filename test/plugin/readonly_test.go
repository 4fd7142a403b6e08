package plugin_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/config"
)

func TestAReadOnlyKeyServesReadersAndNoWriter(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	c.Must("key", "rotate", "read-only", "--timeout=60s")
	for _, writable := range []string{uri(c, "wal"), allFiles(c, "all")} {
		readOnly := strings.Replace(writable, c.File, filepath.Join(c.Dir, config.ReadOnlyDir, config.ClusterFile), 1)
		db, primary := filepath.Join(t.TempDir(), "db"), startProgram(t, writable)
		reader, secondary := startProgram(t, readOnly), startProgram(t, readOnly)
		primary.ok("open", db)
		primary.ok("sync 0 10")
		reader.ok("open-readonly", db)
		reader.gives("10", "count")
		reader.ok("close")
		secondary.ok("open-secondary", db)
		primary.ok("flush")
		primary.ok("sync 10 20")
		secondary.ok("catch-up")
		secondary.gives("20", "count")
		primary.ok("close")
		reader.fails("read-only", "open", db)
		primary.ok("open", db)
		primary.gives("20", "count")
	}
}
