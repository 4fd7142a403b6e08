package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// Libs returns the folder with the C libraries and their pkg-config files: that
// of $EYEWALL_BIN, or else this checkout's build/, brought up to date.
func Libs(t testing.TB) string {
	t.Helper()
	dir, err := libs()
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

var libs = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("EYEWALL_BIN"); path != "" {
		return filepath.Abs(filepath.Dir(path))
	}
	root, err := checkout()
	if err != nil {
		return "", err
	}
	if out, err := exec.Command("flock", filepath.Join(root, "cmd", "libeyewall"), "make", "-C", root, "libs").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the libraries: %w\n%s", err, out)
	}
	return filepath.Join(root, "build"), nil
})

// Compile builds a C or C++ program against pkg-config packages, as a user would.
func Compile(libs, source, output string, packages ...string) error {
	query := exec.Command("pkg-config", append([]string{"--cflags", "--libs"}, packages...)...)
	query.Env = append(os.Environ(), "PKG_CONFIG_PATH="+libs)
	flags, err := query.CombinedOutput()
	if err != nil {
		return fmt.Errorf("pkg-config: %w\n%s", err, flags)
	}
	compiler, standard := "cc", "-std=c99"
	if filepath.Ext(source) == ".cc" {
		compiler, standard = "c++", "-std=c++17"
	}
	args := []string{standard, "-Wall", "-Wextra", "-Werror", "-pedantic", "-pthread", "-o", output, source, "-Wl,-rpath," + libs}
	if out, err := exec.Command(compiler, append(args, strings.Fields(string(flags))...)...).CombinedOutput(); err != nil {
		return fmt.Errorf("compiling %s: %w\n%s", source, err, out)
	}
	return nil
}
