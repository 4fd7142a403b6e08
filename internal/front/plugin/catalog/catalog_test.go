package catalog

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const sample = `{"version":2,"database":"d","time":9,"head":{"writer":{"host":"h","pid":1,"folder":"/db","tenure":"t"}},"put":{"000004.log":{"id":"f","size":3,"modified":9}}}`

func TestNewerAndDamagedRecordsAreRefused(t *testing.T) {
	for _, c := range []struct {
		old, changed string
		want         error
	}{
		{"", "", nil},
		{`"version":2`, `"version":3,"put":[]`, host.ErrNewerFormat},
		{`"version":2,`, "", host.ErrDamaged},
		{"000004.log", "../000004.log", host.ErrDamaged},
		{"000004.log", "/etc/passwd", host.ErrDamaged},
		{`"id":"f"`, `"id":".."`, host.ErrDamaged},
		{"}}}", "", host.ErrDamaged},
	} {
		if _, err := parse([]byte(strings.Replace(sample, c.old, c.changed, 1))); !errors.Is(err, c.want) {
			t.Errorf("with %s as %s: got %v, want %v", c.old, c.changed, err, c.want)
		}
	}
}

func FuzzRecord(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := parse(data)
		if err != nil {
			return
		}
		var c Catalog
		c.apply(&r, 0)
		for key := range c.Files {
			if !c.WALOnly && (!paths.IsFileName(filepath.Base(key)) || strings.HasPrefix(key, "../")) {
				t.Fatalf("the catalog has %q", key)
			}
		}
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestReadersFollowTheWriter(t *testing.T) {
	ctx := t.Context()
	c, err := client.Open(ctx, client.Config{ClusterFile: rig.Start(t, rig.Options{Replicas: 1, Durability: "memory"}).File, Timeout: rig.Patience})
	must(t, err)
	defer c.Close()
	stream := c.Stream("rocksdb/db")
	log, err := Lock(ctx, stream)
	must(t, err)
	var often, seldom Catalog
	agree := func(readers ...*Catalog) {
		t.Helper()
		for _, r := range readers {
			if must(t, r.Refresh(ctx, stream)); r.Database != log.Database || !maps.Equal(r.Files, log.Files) || r.WALDir != log.WALDir {
				t.Fatalf("a reader has %d files of %s, and the writer %d of %s", len(r.Files), r.Database, len(log.Files), log.Database)
			}
		}
	}
	table := func(n int) string { return fmt.Sprintf("%06d.sst", n) }
	files := map[string]File{}
	for n := range filesPerRecord + 10 {
		files[table(n)] = File{ID: fmt.Sprint(n)}
	}
	must(t, log.Replace(ctx, "first", Head{WALDir: "."}, files))
	agree(&often, &seldom)
	for n := range 450 {
		must(t, log.Commit(ctx, Change{Remove: []string{table(n)}, Put: map[string]File{table(1000 + n): {ID: "new"}}}))
		if n%20 == 0 {
			agree(&often)
		}
	}
	if info, err := stream.Info(ctx); err != nil || info.First < seldom.Next || info.Next-info.First > 250 {
		t.Fatalf("the stream was not trimmed: %+v, %v", info, err)
	}
	agree(&often, &seldom, new(Catalog))

	// A record that timed out may still land. The next change goes after it.
	_, err = log.writer.Append(ctx, []byte(`{"version":2,"database":"first"}`))
	must(t, errors.Join(err, log.Commit(ctx, Change{Remove: []string{table(1000)}})))
	agree(&often)

	// A reader must notice another database, even one whose stream is just as long.
	old := log
	log, err = Lock(ctx, stream)
	must(t, err)
	if err := old.Commit(ctx, Change{Remove: []string{table(1001)}}); !errors.Is(err, client.ErrFenced) {
		t.Fatalf("the old writer got %v", err)
	}
	for _, database := range []string{"second", "third"} {
		must(t, log.Drop(ctx))
		log, err = Lock(ctx, stream)
		must(t, err)
		must(t, log.Replace(ctx, database, Head{}, map[string]File{table(1): {ID: database}}))
		agree(&often)
	}
}
