// Package rig runs real eyewall processes for tests. Whatever it starts ends
// with the test, and the replicas' logs are shown if the test fails.
package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// Patience is how long the rig waits for anything. It is far above what a
// healthy run needs, because tests share the machine.
const Patience = 90 * time.Second

// Eventually polls until done, and fails the test after Patience.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !poll(done) {
		t.Fatalf("gave up waiting for %s", what)
	}
}

// poll reports whether done held within Patience.
func poll(done func() bool) bool {
	deadline, pause := time.Now().Add(Patience), 2*time.Millisecond
	for began := time.Now(); !done(); began = time.Now() {
		if time.Now().After(deadline) {
			return false
		}
		// A costly poll, such as one that runs a command, must leave the cores to what it waits for.
		pause = min(max(2*pause, 8*time.Since(began)), 200*time.Millisecond)
		time.Sleep(pause)
	}
	return true
}

// Scale returns short, or soak when EYEWALL_SOAK is set.
func Scale[T any](short, soak T) T {
	if os.Getenv("EYEWALL_SOAK") != "" {
		return soak
	}
	return short
}

// Pace is the least time from one call of a background load to its next. Without it a load
// takes all the CPU that it can get, for as long as its test waits for anything else.
var Pace = Scale(25*time.Millisecond, time.Millisecond)

// Binary returns the eyewall command: $EYEWALL_BIN, or else a build of this checkout.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := binary()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

func checkout() (string, error) {
	gomod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("finding the checkout: %w", err)
	}
	return filepath.Dir(strings.TrimSpace(string(gomod))), nil
}

var binary = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("EYEWALL_BIN"); path != "" {
		return filepath.Abs(path)
	}
	root, err := checkout()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(root, "build", "rig")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	// Under the lock one package links the binary, and the others find it up to date.
	path := filepath.Join(dir, "eyewall")
	build := exec.Command("flock", dir, "go", "build", "-tags", "dpdk", "-o", path, "github.com/eyewall-io/eyewall/cmd/eyewall")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building eyewall: %w\n%s", err, out)
	}
	return path, nil
})

// AsRoot runs a package's tests as root, through sudo if need be. Call it as
// os.Exit(rig.AsRoot(m)) from TestMain.
func AsRoot(m *testing.M) int {
	if os.Geteuid() == 0 {
		return m.Run()
	}
	// Built first, so that root leaves no files in the checkout.
	path, err := binary()
	if err == nil {
		env := []string{"--", "env", "EYEWALL_BIN=" + path, "EYEWALL_SOAK=" + os.Getenv("EYEWALL_SOAK"), "PATH=" + os.Getenv("PATH") + ":/usr/sbin:/sbin"}
		env = append(env, "EYEWALL_CHAOS="+os.Getenv("EYEWALL_CHAOS"))
		cmd := exec.Command("sudo", append(env, os.Args...)...)
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		err = cmd.Run()
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "these tests need root:", err)
		return 1
	}
	return 0
}
