package cli_test

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestExpiry(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, small("disk"))
	batch := func(lines ...string) rig.Result {
		return c.RunInput(strings.NewReader(strings.Join(lines, "\n")), "batch", "-")
	}
	c.Must("put", "a", "1", "--ttl", "10h")
	c.Run("ttl", "a").Want(t, 0, "9h5")
	c.Must("persist", "a")
	c.Run("ttl", "a").Want(t, 0, "none")
	c.Must("expire", "a", "10h")
	c.Run("expire", "absent", "1h").Want(t, 1, "not found")
	c.Run("put", "a", "2", "--ttl", "0s").Want(t, 2, "above zero")
	c.Run("expire", "a", "30").Want(t, 2, "such as 500ms")
	for line, cause := range map[string]string{
		`{"key":"k","value":"1","ttl":30}`:                  "must be a string",
		`{"key":"k","value":"1","expires":"tomorrow"}`:      "must be a time",
		`{"key":"k","value":"1","ttl":"1s","persist":true}`: "only one of",
		`{"key":"k","delete":true,"ttl":"1s"}`:              "a line that deletes",
	} {
		batch(line).Want(t, 2, cause)
	}

	c.Must("shard", "split", "m")
	const far = `"expires":"2999-01-31T09:00:00.250Z"`
	batch(`{"key":"b","value":"1","ttl":"1ms"}`, `{"key":"n","increment":1,"ttl":"10h"}`, `{"key":"y","value":"1",`+far+`}`, `{"key":"z","value":"1"}`).Want(t, 0)
	c.Watch("get", "b").Want(t, 1, "not found")
	c.Kill(c.WaitLeader())
	c.StartAll()
	exported := c.Must("export")
	if strings.Count(exported, "\n") != 4 || strings.Count(exported, "expires") != 3 || !strings.Contains(exported, `{"key":"y","value":"1",`+far+`}`) {
		t.Fatal(exported)
	}
	same := func(what string, c *rig.Cluster) {
		t.Helper()
		if got := c.Must("export"); got != exported {
			t.Fatalf("after %s:\n%s\nwant:\n%s", what, got, exported)
		}
	}

	dir := filepath.Join(t.TempDir(), "backup")
	c.Must("backup", dir)
	c.Must("shard", "merge", "m")
	same("a merge", c)
	verify(t, c)

	restored := rig.New(t, rig.Options{Replicas: 1, Logs: 3})
	restored.Must(slices.Concat([]string{"restore", dir}, restored.InitFlags())...)
	restored.StartAll()
	same("a restore", restored)
	restored.RunInput(strings.NewReader(`{"from":"","to":"","delete":true}`), "batch", "-").Want(t, 0)
	restored.RunInput(strings.NewReader(exported+`{"key":"old","value":"1","expires":"2001-01-01 00:00:00+0100"}`), "import", "-").Want(t, 0)
	same("an import", restored)
}
