// Package capi_test builds C programs against libeyewall.so and runs them against real replicas.
package capi_test

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// compile returns a function that runs a C program.
func compile(t *testing.T, source string) func(t *testing.T, args ...string) rig.Result {
	t.Helper()
	path := filepath.Join(t.TempDir(), "program")
	if err := rig.Compile(rig.Libs(t), source, path, "eyewall"); err != nil {
		t.Fatal(err)
	}
	return func(t *testing.T, args ...string) rig.Result {
		t.Helper()
		return rig.Spawn(t, exec.Command(path, args...)).Wait()
	}
}

func TestContract(t *testing.T) {
	contract := compile(t, "testdata/contract.c")
	for name, boundaries := range map[string][]string{"one shard": nil, "four shards": {"b2", "k2", "s1"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := rig.Start(t, rig.Options{Durability: "memory"})
			for _, key := range boundaries {
				c.Must("shard", "split", key)
			}
			for _, section := range []string{"keys", "streams", "batches", "expiry", "arguments", "threads"} {
				t.Run(section, func(t *testing.T) { contract(t, section, c.File).Want(t, 0, "passed") })
			}
			contract(t, "feed-off", c.File).Want(t, 0, "passed")
			c.Must("set", "feed", "1h")
			contract(t, "changes", c.File).Want(t, 0, "passed")
			c.Kill(c.IDs()...)
			contract(t, "unavailable", c.File).Want(t, 0, "passed")
		})
	}
}

func TestExamples(t *testing.T) {
	keys, streams, embedded := compile(t, "../../examples/c/keys.c"), compile(t, "../../examples/c/streams.c"), compile(t, "../../examples/c/embedded.c")
	c := rig.Init(t, rig.Options{Durability: "memory"})
	// With replica 2 down, the embedded replica is needed for a quorum.
	c.Start(3)
	embedded(t, c.ReplicaDir(1)).Want(t, 0, "run 1\n")
	embedded(t, c.ReplicaDir(1)).Want(t, 0, "run 2\n")

	c.StartAll()
	c.Run("get", "runs").Want(t, 0, "2")
	embedded(t, c.ReplicaDir(1)).Want(t, 1, "in use by another process")
	keys(t, c.File).Want(t, 0, "a second transfer is refused\naccount/ada = 70\naccount/bob = 30\n")
	streams(t, c.File).Want(t, 0, "0: placed\n1: paid\n")
	streams(t, c.File).Want(t, 0, "2: placed\n3: paid\n")
}

func TestTheLibraryExportsItsHeaderAndNoMore(t *testing.T) {
	header, err := os.ReadFile("../../include/eyewall.h")
	if err != nil {
		t.Fatal(err)
	}
	var declared, exported []string
	for _, match := range regexp.MustCompile(`(?m)^(?:eyewall_code |void |const char \*)(\w+)\(`).FindAllSubmatch(header, -1) {
		declared = append(declared, string(match[1]))
	}
	lib, err := elf.Open(filepath.Join(rig.Libs(t), "libeyewall.so"))
	if err != nil {
		t.Fatal(err)
	}
	defer lib.Close()
	symbols, err := lib.DynamicSymbols()
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range symbols {
		if s.Section != elf.SHN_UNDEF && s.Section != elf.SHN_ABS && !strings.HasPrefix(s.Version, "EYEWALL_PRIVATE") {
			exported = append(exported, s.Name)
		}
	}
	slices.Sort(declared)
	slices.Sort(exported)
	if len(declared) == 0 || !slices.Equal(declared, exported) {
		t.Errorf("declared: %s\nexported: %s", declared, exported)
	}
	if soname, err := lib.DynString(elf.DT_SONAME); err != nil || !slices.Equal(soname, []string{"libeyewall.so.1"}) {
		t.Errorf("the soname is %q (%v)", soname, err)
	}
}
