// Package upgrade_test runs the first release, built from git, beside this one.
package upgrade_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const releaseCommit = "4915f09"

// buildScript unpacks a commit ($1) of a repository ($2) in the current folder, and
// builds it with its own Makefile, less the step that installs packages. A build
// that was cut short leaves no marker, and so is made again.
const buildScript = `set -e
test -e built && exit
git -C "$2" archive --output "$PWD/source.tar" "$1"
tar --extract --file source.tar
rm source.tar
make --old-file=setup build TAGS=none VERSION="$1"
go build -o build/example-keys ./examples/keys
touch built`

// release returns a path in the release's tree, which is built once and kept in the user's cache.
func release(t *testing.T, elem ...string) string {
	t.Helper()
	dir, err := builtRelease()
	check(t, err)
	return filepath.Join(append([]string{dir}, elem...)...)
}

var builtRelease = sync.OnceValues(func() (string, error) {
	root, err := filepath.Abs("../..")
	if err != nil {
		return "", err
	}
	if out, err := exec.Command("git", "-C", root, "cat-file", "-e", releaseCommit+"^{commit}").CombinedOutput(); err != nil {
		return "", fmt.Errorf("these tests build commit %s, which this checkout lacks; use a clone with its whole history, "+
			"or run `git fetch --unshallow`: %w\n%s", releaseCommit, err, out)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "eyewall", "release-"+releaseCommit)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	build := exec.Command("flock", ".", "sh", "-c", buildScript, "sh", releaseCommit, root)
	// The cache may lie inside some other repository, and this may run under make.
	build.Dir, build.Env = dir, append(os.Environ(), "GOFLAGS="+os.Getenv("GOFLAGS")+" -buildvcs=false", "GOWORK=off", "MAKEFLAGS=")
	if out, err := build.CombinedOutput(); err != nil {
		return "", errors.Join(fmt.Errorf("building %s in %s: %w", releaseCommit, dir, err), errors.New(string(out)))
	}
	return dir, nil
})

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// runProgram runs a program of the release, or one that uses its libraries.
func runProgram(t *testing.T, env []string, path string, args ...string) rig.Result {
	t.Helper()
	cmd := exec.Command(path, args...)
	cmd.Env = append(os.Environ(), env...)
	return rig.Spawn(t, cmd).Wait()
}
