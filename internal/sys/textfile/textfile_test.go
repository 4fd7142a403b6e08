package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
	"unicode/utf8"
)

func inUTF16(order binary.AppendByteOrder, s string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func numbered(r io.Reader, limit int) ([]string, error) {
	var got []string
	lines := NewLines("f", r, limit)
	for lines.Next() {
		got = append(got, fmt.Sprintf("%d:%s", lines.Number(), lines.Bytes()))
	}
	return got, lines.Err()
}

func TestEveryWayOfSavingGivesTheSameLines(t *testing.T) {
	const text = "a = 1\n\n  \nnaïve 🌀\nlast"
	want := []string{"1:a = 1", "4:naïve 🌀", "5:last"}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	for name, saved := range map[string]string{
		"plain":              text,
		"final newline":      text + "\n",
		"mark":               "\ufeff" + text,
		"joined files":       strings.Replace(text, "last", "\ufefflast", 1),
		"CRLF":               crlf + "\r\n",
		"CR":                 strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE":           inUTF16(binary.LittleEndian, "\ufeff"+crlf),
		"UTF-16BE":           inUTF16(binary.BigEndian, "\ufeff"+text),
		"UTF-16LE, unmarked": inUTF16(binary.LittleEndian, text),
		"UTF-16BE, unmarked": inUTF16(binary.BigEndian, crlf),
	} {
		for _, r := range []io.Reader{strings.NewReader(saved), iotest.OneByteReader(strings.NewReader(saved))} {
			if got, err := numbered(r, 100); err != nil || !slices.Equal(got, want) {
				t.Errorf("%s: got %q, %v", name, got, err)
			}
		}
	}
}

func TestBadTextNamesItsLineAndYieldsNoPartOfIt(t *testing.T) {
	le := func(s string) string { return inUTF16(binary.LittleEndian, s) }
	for name, c := range map[string]struct {
		in    io.Reader
		lines int
		want  string
	}{
		"code page":      {strings.NewReader("ok\ncaf\xe9\n"), 1, "f:2: not valid UTF-8"},
		"UTF-32":         {strings.NewReader("\xff\xfe\x00\x00a\x00\x00\x00"), 0, "f:1: the file is UTF-32"},
		"lone surrogate": {strings.NewReader(le("ok\nab") + "\x00\xd8" + le("c\n")), 1, "f:2: not valid UTF-16"},
		"odd length":     {strings.NewReader(le("ok\nab") + "c"), 1, "f:2: not valid UTF-16"},
		"just too long":  {strings.NewReader("0123456789\n0123456789a\n"), 1, "f:2: the line is longer than the limit of 10 bytes"},
		"endless":        {strings.NewReader(strings.Repeat("x", 1<<20)), 0, "f:1: the line is longer"},
		"failed read":    {io.MultiReader(strings.NewReader("ok\nhal"), iotest.ErrReader(errors.New("disk gone"))), 1, "f:2: disk gone"},
	} {
		got, err := numbered(c.in, 10)
		if _, ok := errors.AsType[*Error](err); !ok || !strings.HasPrefix(err.Error(), c.want) || len(got) != c.lines {
			t.Errorf("%s: got %q, %v; want %d lines and %q", name, got, err, c.lines, c.want)
		}
	}
}

func TestReadAllIsBounded(t *testing.T) {
	if _, err := ReadAll("f", strings.NewReader(strings.Repeat("a\n", 6)), 10); err == nil || !strings.Contains(err.Error(), "limit of 10") {
		t.Fatal(err)
	}
}

func FuzzLines(f *testing.F) {
	f.Add([]byte("a\r\nb\rc\n\n"))
	f.Add([]byte(inUTF16(binary.LittleEndian, "\ufeffa\r\n🌀")))
	f.Fuzz(func(t *testing.T, in []byte) {
		whole, err := numbered(bytes.NewReader(in), 40)
		dripped, dripErr := numbered(iotest.OneByteReader(bytes.NewReader(in)), 40)
		if !slices.Equal(whole, dripped) || (err == nil) != (dripErr == nil) {
			t.Fatalf("%q, %v at once, but %q, %v byte by byte", whole, err, dripped, dripErr)
		}
		for _, line := range whole {
			if !utf8.ValidString(line) || strings.ContainsAny(line, "\r\n") {
				t.Fatalf("bad line %q", line)
			}
		}
	})
}
