package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestErrorsShowTheCharactersThatAreThere(t *testing.T) {
	dir, _ := create(t)
	path := filepath.Join(ReplicaDir(dir, 1), ReplicaFile)
	good := string(must(os.ReadFile(path)))
	for bad, want := range map[string]string{
		"arena = “64MiB”":            "column 9 holds U+201C “ (a curly quote)",
		"arena = \"64MiB”":           "column 15 holds U+201D ” (a curly quote)",
		"ar\u0435na = \"64MiB\"":     "column 3 holds U+0435 \u0435 (Cyrillic)",
		"\"ar\u0435na\" = \"64MiB\"": "column 4 holds U+0435",
		"arena = \"64\u200bMiB\"":    "column 12 holds U+200B (a zero-width space)",
		"lanes = 1\u3000":            "column 10 holds U+3000",
		"lanes = −1":                 "column 9 holds U+2212",
		"nvm = \"/é\" “":             "column 12 holds U+201C",
		"lanes = \"1\" # “one”":      "expected a whole number",
	} {
		edit(t, path, func(string) string { return strings.Replace(good, `# arena = "64MiB"`, bad, 1) })
		if _, err := LoadReplica(filepath.Dir(path)); err == nil || !strings.Contains(err.Error(), want) || strings.Count(err.Error(), "U+") != strings.Count(want, "U+") {
			t.Errorf("%q: got %v, want %s", bad, err, want)
		}
	}
}

func TestAPastedKeyFileIsReadOrItsFaultNamed(t *testing.T) {
	dir, _ := create(t)
	path := filepath.Join(dir, ClientKeyFile)
	edit(t, path, func(text string) string { return strings.ReplaceAll(text, "\n", "\r\n    ") })
	if _, err := LoadCluster(dir); err != nil {
		t.Errorf("indented: %v", err)
	}
	edit(t, path, func(text string) string { return strings.Replace(text, "-----BEGIN", "—--BEGIN", 1) })
	if _, err := LoadCluster(dir); err == nil || !strings.Contains(err.Error(), "client.key:2: column 5 holds U+2014 — (a typeset dash)") {
		t.Errorf("with a dash: %v", err)
	}
}
