package monitor_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// browser is a tab of headless Chromium, driven through its debugging pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	events   *os.File
	in       *bufio.Reader
	session  string
	lastID   int
	// complaints are the page's exceptions, and its failed or forbidden loads.
	complaints []string
}

func openBrowser(t *testing.T, url string) *browser {
	profile, err := os.MkdirTemp("", "eyewall-chromium")
	check(t, err)
	cmd := exec.Command("chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server",
		"--remote-debugging-pipe", "--window-size=1100,960", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // or it will not start
	}
	theirIn, commands, err := os.Pipe()
	check(t, err)
	events, theirOut, err := os.Pipe()
	check(t, err)
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{theirIn, theirOut}, &syscall.SysProcAttr{Setpgid: true}
	process := rig.Spawn(t, cmd)
	check(t, theirIn.Close())
	check(t, theirOut.Close())
	t.Cleanup(func() {
		_ = syscall.Kill(-process.Pid(), syscall.SIGKILL) // its helpers too
		process.Kill()
		_, _ = commands.Close(), events.Close()
		rig.Eventually(t, "the profile to go", func() bool { return os.RemoveAll(profile) == nil })
	})

	b := &browser{t: t, commands: commands, events: events, in: bufio.NewReader(events)}
	tab := b.call("Target.createTarget", `{"url":"about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", `{"targetId":"`+tab+`","flatten":true}`).SessionID
	b.call("Runtime.enable", `{}`)
	b.call("Log.enable", `{}`)
	b.call("Page.navigate", `{"url":"`+url+`"}`)
	return b
}

// outcome has the fields of all the results that are used.
type outcome struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value json.RawMessage }
}

func (b *browser) call(method, params string) outcome {
	b.t.Helper()
	b.lastID++
	_, err := fmt.Fprintf(b.commands, `{"id":%d,"sessionId":%q,"method":%q,"params":%s}`+"\x00", b.lastID, b.session, method, params)
	check(b.t, err)
	check(b.t, b.events.SetReadDeadline(time.Now().Add(2*rig.Patience)))
	for {
		text, err := b.in.ReadBytes(0)
		check(b.t, err)
		var message struct {
			ID     int
			Method string
			Result outcome
		}
		check(b.t, json.Unmarshal(text[:len(text)-1], &message))
		if message.ID == b.lastID {
			return message.Result
		}
		if message.Method == "Runtime.exceptionThrown" || message.Method == "Log.entryAdded" {
			b.complaints = append(b.complaints, string(text))
		}
	}
}

// holds reports whether a JavaScript expression is true. In it, text(selector) joins the matching elements' texts with "|".
func (b *browser) holds(condition string) bool {
	b.t.Helper()
	expression, err := json.Marshal(`(text => Boolean(` + condition + `))(s => [...document.querySelectorAll(s)].map(e => e.textContent).join("|"))`)
	check(b.t, err)
	return string(b.call("Runtime.evaluate", `{"expression":`+string(expression)+`}`).Result.Value) == "true"
}

func (b *browser) await(condition string) {
	b.t.Helper()
	rig.Eventually(b.t, condition, func() bool { return b.holds(condition) })
}

// screenshot is kept by go test -artifacts.
func (b *browser) screenshot(name string) {
	check(b.t, os.WriteFile(b.t.ArtifactDir()+"/"+name+".png", b.call("Page.captureScreenshot", `{}`).Data, 0o600))
}

func (b *browser) wantNoComplaints() {
	b.t.Helper()
	if len(b.complaints) > 0 {
		b.t.Fatalf("the browser complained: %s", b.complaints)
	}
}
