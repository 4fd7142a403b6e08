package backup

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// take backs up one file of text, and stops after the given number of the commit's steps.
func take(t testing.TB, dir, text string, steps int) (finished bool) {
	t.Helper()
	f, err := Prepare(t.Context(), dir, "c1")
	check(t, err)
	defer f.Close()
	path := filepath.Join(f.Incoming().Dir, "1.sst")
	check(t, os.MkdirAll(f.Incoming().Dir, 0o700))
	check(t, os.WriteFile(path, []byte(text), 0o600))
	file, err := control.Describe(path)
	check(t, err)
	all := f.commitSteps(Manifest{Cluster: "c1", Logs: 4, Started: time.Now(), Files: []control.File{file}})
	for _, step := range all[:min(steps, len(all))] {
		check(t, step())
	}
	return steps >= len(all)
}

const allSteps = 99

func restored(t *testing.T, dir string) string {
	t.Helper()
	f, err := Open(t.Context(), dir)
	check(t, err)
	defer f.Close()
	out := filepath.Join(t.TempDir(), "rocksdb")
	check(t, f.CopyTo(out))
	text, err := os.ReadFile(filepath.Join(out, "1.sst"))
	check(t, err)
	return string(text)
}

func TestInterruptionsLeaveAWholeBackup(t *testing.T) {
	for first := range 6 {
		for second := range 6 {
			dir := t.TempDir()
			take(t, dir, "1", allSteps)
			last := "1"
			for i, steps := range []int{first, second, allSteps} {
				next := string(rune('2' + i))
				finished := take(t, dir, next, steps)
				got := restored(t, dir)
				if got != next && (finished || got != last) {
					t.Fatalf("stopped after %d and %d steps: the backup holds %q, after %q and %q", first, second, got, last, next)
				}
				last = got
			}
		}
	}
}

func TestDamagedAndPartialBackupsAreRefused(t *testing.T) {
	replace := func(name, old, bad string) func(string) error {
		return func(store string) error {
			text, err := os.ReadFile(filepath.Join(store, name))
			return errors.Join(err, os.WriteFile(filepath.Join(store, name), bytes.Replace(text, []byte(old), []byte(bad), 1), 0o600))
		}
	}
	for name, c := range map[string]struct {
		harm func(store string) error
		want error
	}{
		"flipped":     {replace("1.sst", "data", "dada"), host.ErrDamaged},
		"truncated":   {replace("1.sst", "data", "da"), host.ErrDamaged},
		"missing":     {func(store string) error { return os.Remove(filepath.Join(store, "1.sst")) }, host.ErrDamaged},
		"manifest":    {replace(manifestFile, `"logs": 4`, `"logs": 5`), host.ErrDamaged},
		"newer":       {replace(manifestFile, `"version": 1`, `"version": 3`), host.ErrNewerFormat},
		"no manifest": {func(store string) error { return os.Remove(filepath.Join(store, manifestFile)) }, ErrUnsuitable},
	} {
		dir := t.TempDir()
		take(t, dir, "data", allSteps)
		check(t, c.harm(filepath.Join(dir, currentDir)))
		if _, err := Open(t.Context(), dir); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
	dir := t.TempDir()
	take(t, dir, "data", 1)
	if _, err := Open(t.Context(), dir); err == nil || !strings.Contains(err.Error(), "interrupted") {
		t.Errorf("a first backup that never finished: %v", err)
	}
}

func TestPrepareOverwritesOnlyThisClustersBackup(t *testing.T) {
	dir := t.TempDir()
	check(t, os.Mkdir(filepath.Join(dir, incomingDir), 0o700))
	if _, err := Prepare(t.Context(), dir, "c1"); !errors.Is(err, ErrUnsuitable) {
		t.Errorf("somebody's files: %v", err)
	}
	dir = t.TempDir()
	take(t, dir, "data", allSteps)
	if _, err := Prepare(t.Context(), dir, "c2"); !errors.Is(err, ErrUnsuitable) {
		t.Errorf("another cluster's backup: %v", err)
	}
	f, err := Open(t.Context(), dir)
	check(t, err)
	defer f.Close()
	if _, err := Prepare(t.Context(), dir, "c1"); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("during a restore: %v", err)
	}
}

func FuzzManifest(f *testing.F) {
	dir := f.TempDir()
	take(f, dir, "data", allSteps)
	text, err := os.ReadFile(filepath.Join(dir, currentDir, manifestFile))
	check(f, err)
	f.Add(text)
	f.Fuzz(func(t *testing.T, text []byte) {
		m, _ := parseManifest(text)
		for _, file := range m.Files {
			if !filepath.IsLocal(file.Name) {
				t.Fatalf("accepted %q", file.Name)
			}
		}
	})
}
