// Package package_test uses Eyewall from outside its checkout.
package package_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const module = "github.com/eyewall-io/eyewall"

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func checkout(t *testing.T) string {
	root, err := filepath.Abs("../..")
	check(t, err)
	return root
}

// run has no limit but the test's own, because a first build is slow.
func run(t *testing.T, dir string, line ...string) string {
	t.Helper()
	cmd := exec.Command(line[0], line[1:]...)
	var log strings.Builder
	cmd.Dir, cmd.Stderr = dir, &log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, log.String())
	}
	return strings.TrimSpace(string(out))
}

func wantAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func install(t *testing.T, deb string) {
	line := []string{"bash", filepath.Join(checkout(t), "test/package/testdata/install.sh"), deb, checkout(t)}
	if os.Geteuid() != 0 {
		line = append([]string{"sudo", "--"}, line...)
	}
	_, before := os.Stat("/usr/bin/eyewall")
	wantAll(t, run(t, "/", line...), "the job is done", "installed, used and purged")
	if _, after := os.Stat("/usr/bin/eyewall"); (before == nil) != (after == nil) {
		t.Error("the installation leaked out of its namespace")
	}
}

func TestInstalledPackage(t *testing.T) {
	deb := run(t, checkout(t), "packaging/deb.sh", rig.Binary(t), rig.Libs(t), t.TempDir())
	wantAll(t, run(t, "/", "dpkg-deb", "--field", deb, "Depends"), "libc6", "libstdc++6", "librocksdb", "librte-eal")
	wantAll(t, run(t, "/", "dpkg-deb", "--contents", deb), "_eyewall", "eyewall.fish", "doc/eyewall/operations.md")
	install(t, deb)
}

// cloneFolder reserves an empty folder until the test ends. Its path is always the same,
// because Go's build cache is keyed by path, and a new one would have everything compiled again.
func cloneFolder(t *testing.T) string {
	cache, err := os.UserCacheDir()
	check(t, err)
	dir := filepath.Join(cache, "eyewall", "clone")
	check(t, os.MkdirAll(filepath.Dir(dir), 0o755))
	lock, err := os.Create(dir + ".lock")
	check(t, err)
	t.Cleanup(func() { check(t, lock.Close()) })
	check(t, syscall.Flock(int(lock.Fd()), syscall.LOCK_EX))
	check(t, os.RemoveAll(dir)) // a run that was killed leaves its clone
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	return dir
}

// TestBuildFromGitURL sees only what is committed.
func TestBuildFromGitURL(t *testing.T) {
	clone, elsewhere := cloneFolder(t), t.TempDir()
	run(t, elsewhere, "git", "clone", "--quiet", "file://"+checkout(t), clone)
	run(t, clone, "make", rig.Scale("build/eyewall", "deb"))
	debs, err := filepath.Glob(filepath.Join(clone, "build", "*.deb"))
	if check(t, err); len(debs) != rig.Scale(0, 1) {
		t.Fatalf("the packages are %q", debs)
	}
	for _, deb := range debs {
		install(t, deb)
	}

	t.Setenv("PATH", filepath.Join(clone, "build")+":"+os.Getenv("PATH"))
	t.Setenv("EYEWALL_CLUSTER", filepath.Join(elsewhere, "cluster.toml"))
	wantAll(t, run(t, elsewhere, "eyewall", "version"), run(t, clone, "git", "describe", "--tags", "--always"))
	dev := rig.Spawn(t, exec.Command("eyewall", "dev", "--dir", elsewhere, "--base-port", strconv.Itoa(rig.Ports(t))))
	rig.Eventually(t, "dev to serve", func() bool {
		stdout, stderr := dev.Output()
		if dev.Exited() {
			t.Fatalf("dev ended:\n%s", stderr)
		}
		return strings.Contains(stdout, "Eyewall is serving")
	})
	wantAll(t, run(t, elsewhere, "bash", filepath.Join(clone, "test/package/testdata/job.sh")), "the job is done")
	dev.Signal(syscall.SIGINT)
	dev.Wait().Want(t, 0)
}

func TestAnotherModuleImportsTheClientWithoutCgo(t *testing.T) {
	dir := t.TempDir()
	run(t, checkout(t), "cp", "examples/keys/main.go", "go.sum", dir)
	run(t, dir, "go", "mod", "init", "example.com/bank")
	run(t, dir, "go", "mod", "edit", "-require", module+"@v0.0.0", "-replace", module+"="+checkout(t))
	run(t, dir, "env", "CGO_ENABLED=0", "go", "build", "-mod=mod", "-o", "bank")
	wantAll(t, run(t, dir, "go", "version", "-m", "bank"), "CGO_ENABLED=0", "dep\t"+module)

	c := rig.Start(t, rig.Options{Replicas: 1})
	wantAll(t, run(t, dir, filepath.Join(dir, "bank"), c.File), "example/bob has 130")
}

func TestVersionsRise(t *testing.T) {
	dir, last := t.TempDir(), "0"
	git := func(args ...string) {
		run(t, dir, append([]string{"git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false", "-c", "tag.gpgsign=false"}, args...)...)
	}
	git("init")
	for i, step := range []struct{ tag, prefix string }{
		{"", "0.0.0+1.g"}, {"", "0.0.0+2.g"}, {"v1.0.0-rc1", "1.0.0~rc1"}, {"", "1.0.0~rc1+1.g"}, {"v1.0.0", "1.0.0"}, {"", "1.0.0+1.g"},
	} {
		git("commit", "--allow-empty", "-m", fmt.Sprint(i))
		if step.tag != "" {
			git("tag", step.tag)
		}
		version := run(t, dir, filepath.Join(checkout(t), "packaging/version.sh"))
		if !strings.HasPrefix(version, step.prefix) {
			t.Fatalf("the version is %s, want %s", version, step.prefix)
		}
		run(t, dir, "dpkg", "--compare-versions", version, "gt", last)
		last = version
	}
}
