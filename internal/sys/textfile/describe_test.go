package textfile

import (
	"encoding/binary"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestDescribeShowsOnlyWhatCanBeSeen(t *testing.T) {
	for r, want := range map[rune]string{
		'é': "U+00E9 é", '”': "U+201D ” (a curly quote)", '：': "U+FF1A ： (a full-width form)",
		'\u3000': "U+3000 (an unusual space)", '\u202e': "U+202E (an invisible character)", '\u3164': "U+3164 (an invisible character)",
		'\x1b': "U+001B (a control character)", '\u0301': "U+0301 (a combining mark)",
	} {
		if got := Describe(r); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if got := At([]byte("é“"), 4); !strings.HasPrefix(got, "column 2 holds U+201C") {
		t.Errorf("from inside a character: %s", got)
	}
}

func TestPEMLosesItsIndentationAndNamesWhatPastingChanged(t *testing.T) {
	const block = "Émis à Paris\n-----BEGIN KEY-----\nBEGINEND\n-----END KEY-----\nété\n"
	if got, err := PEM("f", []byte(strings.ReplaceAll("  "+block, "\n-", " \n\u00a0\t-"))); string(got) != block || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	for text, want := range map[string]string{
		strings.Replace(block, "-----B", " —--B", 1):     "f:2: column 2 holds U+2014",
		strings.Replace(block, "NE", "N\u200bE", 1):      "f:3: column 6 holds U+200B",
		strings.Replace(block, "END K", "END\u00a0K", 1): "f:4: column 9 holds U+00A0",
	} {
		if _, err := PEM("f", []byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestWideTextIsToldFromBinaryData(t *testing.T) {
	le, be := binary.LittleEndian, binary.BigEndian
	for head, want := range map[string]string{
		inUTF16(le, "\ufeffone\r\ntwo\r\n"):           "UTF-16LE",
		inUTF16(be, "\ufeff上海\n北京\n"):                 "UTF-16BE",
		inUTF16(le, "one\ntwo"):                       "UTF-16LE",
		inUTF16(be, "one\ntwo"):                       "UTF-16BE",
		inUTF16(le, "\ufeffone\n🌀")[:13]:              "UTF-16LE",
		"\xff\xfe\x00\x00a\x00\x00\x00\n\x00\x00\x00": "UTF-32LE",
		"one\ntwo\n":                  "",
		"\xff\xfe\n":                  "",
		"\xff\xfe binary\nlines\n":    "",
		"\xff\xfe\x01\x00\n\x00a\x00": "",
		"\x00\n\x00\n\x00\n":          "",
		"name\x00\nother\x00\n":       "",
	} {
		if got := WideEncoding([]byte(head)); got != want {
			t.Errorf("%q: got %q, want %q", head, got, want)
		}
	}
	random, head := rand.NewChaCha8([32]byte{}), make([]byte, 1024)
	for range 2000 {
		_, _ = random.Read(head) // never fails
		copy(head, "\xff\xfe\n\x00")
		if got := WideEncoding(head); got != "" {
			t.Fatalf("random bytes were taken for %s", got)
		}
	}
}

func TestWhatIsNotUTF8IsNamed(t *testing.T) {
	for text, want := range map[string]string{"é\ufffd\xe9": "at column 3", "\x1f\x8b\x08\x00": "gzip"} {
		if _, err := ReadAll("f", strings.NewReader(text), 100); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}
