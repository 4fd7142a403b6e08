package cli_test

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestAppendOfTextAsEditorsSaveIt(t *testing.T) {
	c := rig.Start(t, rig.Options{Replicas: 1})
	add := func(input string, args ...string) rig.Result {
		return c.RunInput(strings.NewReader(input), append([]string{"log", "append"}, args...)...)
	}
	const plain, windows = "one\n\n上海 🌀\n", "\ufeffone\r\n\r\n上海 🌀\r\n"
	var wide []byte
	for _, unit := range utf16.Encode([]rune(windows)) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}

	add(string(wide), "text").Want(t, 2, "UTF-16LE", "--text", "appended: 0")
	add(string(wide), "text", "--text").Want(t, 0, "appended: 3")
	add(windows, "text", "--text").Want(t, 0, "appended: 3")
	sameOutput(t, c.Must("log", "read", "text"), plain+plain)
	add("caf\xe9\n", "text", "--text").Want(t, 2, ":1: not valid UTF-8 at column 4")

	add(string(wide), "raw", "--raw").Want(t, 0)
	add(string(wide), "raw", "--raw", "--text").Want(t, 0, "appended: 3")
	sameOutput(t, c.Must("log", "read", "raw", "--raw"), string(wide)+plain)

	const notText = "\xff\xfe\x00\x01\n\x00\xd8\n"
	add(windows, "bytes").Want(t, 0, "byte-order mark", "CRLF", "appended: 3")
	add("a\rb", "bytes").Want(t, 0, "one record")
	if got := add(notText, "bytes"); got.Stderr != "records appended: 2\n" {
		t.Errorf("binary data drew %q", got.Stderr)
	}
	sameOutput(t, c.Must("log", "read", "bytes"), windows+"a\rb\n"+notText)
}
