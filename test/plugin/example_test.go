package plugin_test

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestTheFailoverExample(t *testing.T) {
	t.Parallel()
	c, example := startCluster(t), filepath.Join(t.TempDir(), "failover")
	must(t, rig.Compile(rig.Libs(t), "../../examples/rocksdb/failover.cc", example, "eyewall-rocksdb"))
	start := func(until string) *rig.Process {
		p := rig.Spawn(t, exec.Command(example, allFiles(c, "counter"), elsewhere(t)))
		t.Cleanup(func() {
			if stdout, stderr := p.Output(); t.Failed() {
				t.Logf("the one that was started until %q printed:\n%s%s", until, stdout, stderr)
			}
		})
		awaitOutput(t, p, until)
		return p
	}
	primary := start("counted 3")
	standby := start("standing by")
	primary.Signal(syscall.SIGSTOP)
	from := lastNumber(t, awaitOutput(t, standby, "counted"), "primary from")
	primary.Signal(syscall.SIGCONT)
	if last := lastNumber(t, awaitOutput(t, primary, "standing by"), "counted"); from < last {
		t.Errorf("the primary counted to %d, but the standby went on from %d", last, from)
	}
}

// awaitOutput returns what was printed before a text.
func awaitOutput(t *testing.T, p *rig.Process, text string) (stdout string) {
	t.Helper()
	rig.Eventually(t, text, func() bool {
		stdout, _ = p.Output()
		return strings.Contains(stdout, text)
	})
	stdout, _, _ = strings.Cut(stdout, text)
	return stdout
}

func lastNumber(t *testing.T, output, after string) int {
	t.Helper()
	found := regexp.MustCompile(after+` (\d+)`).FindAllStringSubmatch(output, -1)
	if found == nil {
		t.Fatalf("no %q in %q", after, output)
	}
	n, err := strconv.Atoi(found[len(found)-1][1])
	must(t, err)
	return n
}
