package cli_test

import (
	"encoding/binary"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestUTF16IsNeverSplitInsideCharacters(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Replicas: 1})
	const lines = "one\nfrom 上海 🌀\nthree\n" // 上 is U+4E0A, and so holds the byte of a newline
	windows := "\ufeff" + strings.ReplaceAll(lines, "\n", "\r\n")
	for stream, file := range map[string]struct{ encoding, data string }{
		"notepad":  {"UTF-16LE", inUTF16(binary.LittleEndian, windows)},
		"java":     {"UTF-16BE", inUTF16(binary.BigEndian, "\ufeff"+lines)},
		"unmarked": {"UTF-16LE", inUTF16(binary.LittleEndian, lines)},
	} {
		path := write(t, filepath.Join(t.TempDir(), stream), file.data)
		c.Run("log", "append", stream, path).Want(t, 2, path, file.encoding, "--text")
		c.RunInput(strings.NewReader(file.data), "log", "append", stream).Want(t, 2, file.encoding)
		c.Must("log", "append", stream, path, "--text")
		if got := c.Must("log", "read", stream); got != lines {
			t.Errorf("%s: two refusals and --text left %q", stream, got)
		}
		c.Must("log", "append", stream+"-raw", path, "--raw")
		if got := c.Must("log", "read", stream+"-raw", "--raw"); got != file.data {
			t.Errorf("%s: --raw gave back %q", stream, got)
		}
	}
}

func TestMessagesShowTheCharactersThatAreThere(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Replicas: 1})
	const pasted = `{"key":"é",“value”:"1"}` + "\n"
	for _, data := range []string{pasted, inUTF16(binary.LittleEndian, "\ufeff"+pasted)} {
		path := write(t, filepath.Join(t.TempDir(), "pasted.jsonl"), data)
		for _, command := range []string{"import", "batch"} {
			c.Run(command, path).Want(t, 2, path+":1: column 12 holds U+201C “ (a curly quote)")
		}
	}
	if stored := export(t, c); len(stored) > 0 {
		t.Errorf("refused lines stored %q", stored)
	}

	c.Stop(1)
	get, serve := []string{"get", "k"}, []string{"serve", "--dir", c.ReplicaDir(1)}
	for _, edit := range []struct {
		file, old, text, want string
		command               []string
	}{
		{"cluster.toml", "logs = 4", "logs\u00a0= 4", "column 5 holds U+00A0 (a no-break space)", get},
		{"client.key", "-----BEGIN", "—--BEGIN", "column 1 holds U+2014 — (a typeset dash)", get},
		{"1/replica.toml", `durability = "auto"`, "durability = “auto”", "column 14 holds U+201C “", serve},
		{"1/replica.key", "BEGIN PRIVATE", "BEGIN\u200b PRIVATE", "column 11 holds U+200B (a zero-width space)", serve},
	} {
		path := filepath.Join(c.Dir, edit.file)
		undo := rewrite(t, path, edit.old, edit.text)
		c.Run(edit.command...).Want(t, 2, path+":", edit.want)
		undo()
	}
}
