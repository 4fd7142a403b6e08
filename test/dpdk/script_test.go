package dpdk_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

const script = "../../scripts/dpdk-cluster.sh"

func run(t *testing.T, name string, args ...string) rig.Result {
	return rig.Spawn(t, exec.Command(name, args...)).Wait()
}

func TestScriptDoesWhatItSuggests(t *testing.T) {
	t.Parallel()
	for _, driver := range []string{testnet.AFPacket, testnet.AFXDP, testnet.Memif} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			temp := t.TempDir()
			cmd := exec.Command(script, driver, "--durability", "memory")
			cmd.Env = append(os.Environ(), "EYEWALL_BIN="+rig.Binary(t), "TMPDIR="+temp)
			p := rig.Spawn(t, cmd)
			stop := func() rig.Result {
				p.Signal(syscall.SIGTERM)
				return p.Wait()
			}
			defer stop()
			var advice string
			rig.Eventually(t, "the script's advice", func() bool {
				if p.Exited() {
					t.Fatalf("the script ended: %+v", p.Wait())
				}
				advice, _ = p.Output()
				return strings.Contains(advice, "Ctrl-C")
			})
			dir := regexp.MustCompile(`(\S+)/eyewall put`).FindStringSubmatch(advice)[1]
			run(t, dir+"/eyewall", "put", "greeting", "hello", "--timeout", "60s").Want(t, 0)
			run(t, dir+"/eyewall", "get", "greeting", "--timeout", "60s").Want(t, 0, "hello")

			var bench struct {
				Ops    int `json:"all_ops"`
				Errors int `json:"errors"`
			}
			text := run(t, dir+"/bench", "--workload", "replicate", "--duration", "500ms", "--timeout", "60s", "--json").Want(t, 0)
			if err := json.Unmarshal([]byte(text), &bench); err != nil || bench.Ops == 0 || bench.Errors != 0 {
				t.Errorf("bench over DPDK printed %s (%v)", text, err)
			}

			arena, err := filepath.EvalSymlinks(dir + "/cluster/1/nvm")
			if err != nil {
				t.Fatal(err)
			}
			stop().Want(t, 0)
			for _, path := range []string{dir, arena} {
				if _, err := os.Stat(path); err == nil {
					t.Errorf("%s was left behind", path)
				}
			}
		})
	}
}

func TestScriptRefusesAnUnknownDriver(t *testing.T) {
	t.Parallel()
	run(t, script, "rdma").Want(t, 2, "af_packet|af_xdp|memif")
}
