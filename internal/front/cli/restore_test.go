package cli_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// With another number of logs most keys and streams move to another log, and must take their state along.
func TestRestoreWithAnotherNumberOfLogs(t *testing.T) {
	const streams = 4
	var keys strings.Builder
	for i := range 100 {
		fmt.Fprintf(&keys, `{"key":"k%03d","value":"%d"}`+"\n", i, i)
	}
	c := rig.Start(t, rig.Options{Replicas: 1, Logs: 2})
	pipe := func(input string, args ...string) rig.Result { return c.RunInput(strings.NewReader(input), args...) }
	pipe(keys.String(), "batch", "-").Want(t, 0)
	pipe("1\n", "log", "append", "fenced", "--fence").Want(t, 0)
	for i := range streams {
		name := fmt.Sprint("s", i)
		pipe("0\n", "log", "append", name).Want(t, 0)
		c.Must("log", "retain", name, "--size", "1")
	}

	for round, logs := range []int{7, 1} {
		backup, listed := filepath.Join(t.TempDir(), "backup"), c.Must("log", "list", "--json")
		c.Must("backup", backup)
		c.Kill(1)
		c = rig.New(t, rig.Options{Replicas: 1, Logs: logs})
		c.Run(slices.Concat([]string{"restore", backup}, c.InitFlags())...).Want(t, 0, fmt.Sprint("logs: ", logs))
		c.StartAll()
		sameOutput(t, c.Must("export"), keys.String())
		sameOutput(t, c.Must("log", "list", "--json"), listed)

		pipe("x\n", "log", "append", "fenced").Want(t, 1, "another writer")
		pipe("x\n", "log", "append", "fenced", "--fence").Want(t, 0)
		record := fmt.Sprintln(round + 1)
		for i := range streams {
			name := fmt.Sprint("s", i)
			pipe(record, "log", "append", name).Want(t, 0)
			rig.Eventually(t, "the retention of "+name, func() bool { return c.Must("log", "read", name) == record })
			sameOutput(t, c.Must("log", "read", name, "--from", fmt.Sprint(round+1)), record)
		}
	}
}
