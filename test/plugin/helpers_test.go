// Package plugin_test drives the RocksDB plugin through Debian's own tools, and
// through a program that links it, against real replicas.
package plugin_test

import (
	"bufio"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "eyewall-plugin"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch) //nolint:errcheck // the tests are over
	m.Run()
}

func startCluster(t *testing.T) *rig.Cluster {
	t.Helper()
	return startWith(t, rig.Options{Durability: "memory"})
}

// startWith makes the replicas small, since starting them is much of these tests' work.
func startWith(t *testing.T, o rig.Options) *rig.Cluster {
	t.Helper()
	rig.Libs(t)
	o.Logs, o.Tuning = 2, []string{`arena = "16MiB"`}
	return rig.Start(t, o)
}

// uri waits long, since tests share the machine. Those that want a timeout make their own.
func uri(c *rig.Cluster, name string) string {
	return fmt.Sprintf("eyewall://%s?name=%s&timeout=%v", c.File, name, rig.Patience/2)
}

func allFiles(c *rig.Cluster, name string) string { return uri(c, name) + "&files=all" }

// preloaded starts one of Debian's tools with the plugin.
func preloaded(t *testing.T, tool, uri, db string, args ...string) *rig.Process {
	t.Helper()
	cmd := exec.Command(tool, append([]string{"--fs_uri=" + uri, "--db=" + db}, args...)...)
	cmd.Env = append(os.Environ(), "LD_PRELOAD="+filepath.Join(rig.Libs(t), "libeyewall_rocksdb.so"))
	return rig.Spawn(t, cmd)
}

func ldb(t *testing.T, uri, db string, args ...string) rig.Result {
	t.Helper()
	return preloaded(t, "ldb", uri, db, args...).Wait()
}

func stockLdb(t *testing.T, db string, args ...string) rig.Result {
	t.Helper()
	return rig.Spawn(t, exec.Command("ldb", append([]string{"--db=" + db}, args...)...)).Wait()
}

func wantNoLocalWAL(t *testing.T, dir string) {
	t.Helper()
	err := filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if strings.Contains(filepath.Base(path), ".log") {
			t.Errorf("%s is on the local disk", path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}

func copyFolder(t *testing.T, dir string) string {
	t.Helper()
	copied := filepath.Join(t.TempDir(), "copy")
	if err := os.CopyFS(copied, os.DirFS(dir)); err != nil {
		t.Fatal(err)
	}
	return copied
}

// walStreams returns the streams that hold a database's files.
func walStreams(c *rig.Cluster, name string) (streams []string) {
	for word := range strings.FieldsSeq(c.Must("log", "list")) {
		if strings.HasPrefix(word, "rocksdb/"+name+"/") && !strings.Contains(word, "/reader-") {
			streams = append(streams, word)
		}
	}
	return streams
}

// program is a running testdata/driver.cc.
type program struct {
	*rig.Process
	t      *testing.T
	input  io.Writer
	output *os.File
	lines  *bufio.Scanner
}

var driver struct {
	sync.Once
	err error
}

// startProgram takes a URI, or none for the local disk.
func startProgram(t *testing.T, uri ...string) *program {
	t.Helper()
	return startUnder(t, nil, uri...)
}

// startUnder is startProgram as the last arguments of another command.
func startUnder(t *testing.T, command []string, uri ...string) *program {
	t.Helper()
	libs, path := rig.Libs(t), filepath.Join(scratch, "driver")
	if driver.Do(func() { driver.err = rig.Compile(libs, "testdata/driver.cc", path, "eyewall", "eyewall-rocksdb") }); driver.err != nil {
		t.Fatal(driver.err)
	}
	line := slices.Concat(command, []string{path}, uri)
	cmd := exec.Command(line[0], line[1:]...)
	input, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	output, stdout, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer stdout.Close()
	t.Cleanup(func() { _ = output.Close() })
	cmd.Stdout = stdout
	return &program{Process: rig.Spawn(t, cmd), t: t, input: input, output: output, lines: bufio.NewScanner(output)}
}

func (p *program) send(words ...string) {
	fmt.Fprintln(p.input, strings.Join(words, " "))
}

func (p *program) answer() string {
	p.t.Helper()
	if err := p.output.SetReadDeadline(time.Now().Add(rig.Patience)); err != nil {
		p.t.Fatal(err)
	}
	if !p.lines.Scan() {
		p.Kill()
		p.t.Fatalf("the program did not answer (%v): %+v", p.lines.Err(), p.Wait())
	}
	return p.lines.Text()
}

// ok runs a command that has to succeed, and returns its result.
func (p *program) ok(words ...string) string {
	p.t.Helper()
	p.send(words...)
	result, ok := strings.CutPrefix(p.answer(), "OK")
	if !ok {
		p.t.Fatalf("%q: %s", words, result)
	}
	return strings.TrimSpace(result)
}

func (p *program) gives(want string, words ...string) {
	p.t.Helper()
	if got := p.ok(words...); got != want {
		p.t.Fatalf("%q gave %q, want %q", words, got, want)
	}
}

// fails runs a command whose error has to contain a text, and returns the error.
func (p *program) fails(text string, words ...string) string {
	p.t.Helper()
	p.send(words...)
	got := p.answer()
	if strings.HasPrefix(got, "OK") || !strings.Contains(got, text) {
		p.t.Fatalf("%q gave %q, want an error with %q", words, got, text)
	}
	return got
}

// crashAfter makes a database whose keys, from 0 to count, are only in its WAL.
func crashAfter(t *testing.T, uri, settings, count string) (db string) {
	t.Helper()
	db = filepath.Join(t.TempDir(), "db")
	p := startProgram(t, uri)
	p.ok("open", db, settings)
	p.ok("sync 0", count)
	p.Kill()
	return db
}

// wantKeys reopens a database in a new process.
func wantKeys(t *testing.T, uri, db, settings, count string) {
	t.Helper()
	p := startProgram(t, uri)
	for _, open := range []string{"open-readonly", "open"} {
		p.ok(open, db, settings)
		p.gives(count, "count")
		p.ok("close")
	}
	p.Kill()
}
