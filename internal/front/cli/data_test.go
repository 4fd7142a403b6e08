package cli_test

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func sameOutput(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("got %d bytes, %.200q; want %d bytes, %.200q", len(got), got, len(want), want)
	}
}

func TestDataCommands(t *testing.T) {
	c := rig.Start(t, rig.Options{})
	pipe := func(input string, args ...string) rig.Result { return c.RunInput(strings.NewReader(input), args...) }

	t.Run("keys", func(t *testing.T) {
		value := make([]byte, client.MaxValue)
		_, _ = rand.Read(value) // never fails
		pipe(string(value), "put", "big", "-").Want(t, 0)
		sameOutput(t, c.Must("get", "big", "--read", "weak"), string(value))
		pipe(string(value)+"x", "put", "big", "-").Want(t, 2, "4 MiB")
		c.Run("put", strings.Repeat("k", client.MaxKey+1), "v").Want(t, 2, "16 KiB")
		c.Run("get", "big", "--read", "eventual").Want(t, 2, "linearizable, weak or causal")
		c.Must("delete", "big")
		c.Run("get", "big").Want(t, 1, "not found")
	})

	t.Run("import and export", func(t *testing.T) {
		var input, want strings.Builder
		for i := range 20_000 {
			line := fmt.Sprintf(`{"key":"i%04d","value":"<%0100d>"}`, i%5000, i)
			input.WriteString(line + "\r\n")
			if i >= 15_001 {
				want.WriteString(line + "\n")
			}
		}
		const binary = `{"key_base64":"/w==","value_base64":"AP8="}` + "\n"
		pipe("\ufeff"+input.String()+"\n"+binary+`{"key":"i0000","delete":true}`, "import", "-").Want(t, 0, "imported: 20002")
		sameOutput(t, c.Must("export"), want.String()+binary)
		sameOutput(t, c.Must("scan", "--prefix", "i000", "--limit", "2"), want.String()[:2*want.Len()/4999])

		file := filepath.Join(t.TempDir(), "bad.jsonl")
		if err := os.WriteFile(file, []byte(`{"key":"j1","value":""}`+"\n\n"+`{"key":"j2"}`+"\n"+`{"key":"j3","value":""}`), 0o600); err != nil {
			t.Fatal(err)
		}
		c.Run("import", file).Want(t, 2, "bad.jsonl:3:", "imported: 1")
		sameOutput(t, c.Must("scan", "--from", "j", "--to", "k"), `{"key":"j1","value":""}`+"\n")
		c.Run("import", file+".missing").Want(t, 2, "no such file")
	})

	t.Run("batch", func(t *testing.T) {
		const once = `{"key":"b1","increment":5}` + "\n" + `{"key":"b2","if_absent":true,"value":"x"}` + "\n"
		sameOutput(t, pipe(once, "batch", "-").Want(t, 0), `{"key":"b1","value":"5"}`+"\n")
		pipe(once, "batch", "-").Want(t, 1, ":2: condition failed")
		pipe(`{"key":"b1","delete":true}`+"\nnonsense", "batch", "-").Want(t, 2, ":2:", "nothing was applied")
		large := fmt.Sprintf(`{"key":"b1","value":"%s"}`+"\n", strings.Repeat("v", 3<<20))
		pipe(strings.Repeat(large, 3), "batch", "-").Want(t, 2, ":3:", "8 MiB")
		sameOutput(t, c.Must("get", "b1"), "5")
		pipe(`{"from":"b","to":"c","delete":true}`, "batch", "-").Want(t, 0)
		sameOutput(t, c.Must("scan", "--prefix", "b"), "")
	})

	t.Run("log", func(t *testing.T) {
		const text = "\xef\xbb\xbfone\r\n\n\xff\x00\nno newline"
		pipe(text, "log", "append", "lines").Want(t, 0, "appended: 4")
		sameOutput(t, c.Must("log", "read", "lines"), text+"\n")
		pipe(text, "log", "append", "raw\x1b", "--raw", "--fence").Want(t, 0)
		sameOutput(t, c.Must("log", "read", "raw\x1b", "--raw"), text)
		pipe(text, "log", "append", "raw\x1b").Want(t, 1, "another writer")
		pipe("\n"+strings.Repeat("x", client.MaxValue+1), "log", "append", "long").Want(t, 2, ":2:", "4 MiB")

		c.Must("log", "trim", "lines", "--before", "3")
		sameOutput(t, c.Must("log", "read", "lines"), "no newline\n")
		c.Run("log", "read", "lines", "--from", "0").Want(t, 1, "first offset is 3")
		c.Must("log", "retain", "lines", "--size", "1MiB", "--age", "1h")
		c.Run("log", "list").Want(t, 0, `"raw\x1b"`, "1MiB, 1h0m0s")
		c.Run("log", "list", "--json", "--prefix", "li").Want(t, 0, `{"name":"lines","first":3,"next":4,"bytes":10,`)
		c.Must("log", "delete", "lines")
		c.Run("log", "read", "lines").Want(t, 1, "no such stream")
	})

	t.Run("no quorum", func(t *testing.T) {
		c.Kill(1, 2)
		c.Run("put", "a", "1", "--timeout", "300ms").Want(t, 3, "unavailable", "the write")
		pipe(`{"key":"a","value":"1"}`, "import", "-", "--timeout", "300ms").Want(t, 3, "imported: 0")
	})
}

func TestALogFileSurvivesAFailoverByteForByte(t *testing.T) {
	file, err := os.ReadFile("/var/lib/dpkg/status")
	if err != nil {
		t.Fatal(err)
	}
	file = append(file, "latin-1 \xe9\r\n"...)
	c := rig.Start(t, rig.Options{})
	follower := rig.Spawn(t, c.Command("log", "read", "dpkg", "--follow", "--timeout", "1m"))
	followed := func() int { out, _ := follower.Output(); return len(out) }

	// The leader dies while the middle third is on its way.
	input, feed := io.Pipe()
	command := c.Command("log", "append", "dpkg", "--timeout", "1m")
	command.Stdin = input
	appender, leader, third := rig.Spawn(t, command), c.WaitLeader(), len(file)/3
	write := func(p []byte) {
		if _, err := io.Copy(feed, bytes.NewReader(p)); err != nil {
			t.Fatal(err)
		}
	}
	defer feed.Close()
	write(file[:third])
	rig.Eventually(t, "the follower's first record", func() bool { return followed() > 0 })
	write(file[third : 2*third])
	c.Kill(leader)
	write(file[2*third:])
	_ = feed.Close() // a pipe's Close cannot fail
	appender.Wait().Want(t, 0)

	sameOutput(t, c.Must("log", "read", "dpkg"), string(file))
	rig.Eventually(t, "the follower to catch up", func() bool { return followed() >= len(file) })
	follower.Signal(syscall.SIGINT)
	sameOutput(t, follower.Wait().Want(t, 0), string(file))
}
