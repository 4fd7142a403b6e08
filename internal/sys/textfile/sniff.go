package textfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// WideEncoding returns "UTF-16LE" or the like if head, the start of a file that may hold any bytes,
// is lines of text in UTF-16 or UTF-32. Otherwise it returns "". Binary data can begin with the
// bytes of a byte-order mark, so all of head must be text.
func WideEncoding(head []byte) string {
	for _, e := range []struct {
		name  string
		size  int
		order binary.ByteOrder
	}{
		{"UTF-32LE", 4, binary.LittleEndian}, {"UTF-32BE", 4, binary.BigEndian},
		{"UTF-16LE", 2, binary.LittleEndian}, {"UTF-16BE", 2, binary.BigEndian},
	} {
		if isLines(decodeWide(head, e.size, e.order)) {
			return e.name
		}
	}
	return ""
}

// decodeWide leaves out a character that the end of head cuts short.
func decodeWide(head []byte, size int, order binary.ByteOrder) (text []rune) {
	var units []uint16
	for ; len(head) >= size; head = head[size:] {
		if size == 4 {
			text = append(text, rune(order.Uint32(head)))
		} else {
			units = append(units, order.Uint16(head))
		}
	}
	if n := len(units); n > 0 && utf16.IsSurrogate(rune(units[n-1])) {
		units = units[:n-1]
	}
	return append(text, utf16.Decode(units)...)
}

// enoughText is how many characters must follow a mark, if there is no other sign of text.
const enoughText = 16

// isLines wants a newline, and nothing that text does not hold. Nearly any two bytes are a Chinese
// character, so without a mark most of the text must be ASCII.
func isLines(text []rune) bool {
	newlines, ascii := 0, 0
	for _, r := range text {
		switch {
		case r == '\n':
			newlines++
		case r == utf8.RuneError, r == 0xfffe, !utf8.ValidRune(r), unicode.IsControl(r) && !unicode.IsSpace(r) && r != '\x1b':
			return false
		case r < utf8.RuneSelf:
			ascii++
		}
	}
	if newlines == 0 {
		return false
	}
	return 2*ascii >= len(text) || text[0] == '\ufeff' && (ascii+newlines > 1 || len(text) >= enoughText)
}

// packings are the archives that are most often given in place of the text inside them.
var packings = map[string]string{
	"\x1f\x8b":         "compressed with gzip",
	"\x28\xb5\x2f\xfd": "compressed with zstd",
	"\xfd7zXZ\x00":     "compressed with xz",
	"PK\x03\x04":       "a zip archive, such as a spreadsheet",
}

// notUTF8 explains a line that is not UTF-8.
func notUTF8(line []byte) error {
	for magic, kind := range packings {
		if bytes.HasPrefix(line, []byte(magic)) {
			return fmt.Errorf("not text: it is %s", kind)
		}
	}
	column := 1
	for r, size := utf8.DecodeRune(line); r != utf8.RuneError || size > 1; r, size = utf8.DecodeRune(line) {
		line, column = line[size:], column+1
	}
	return fmt.Errorf("not valid UTF-8 at column %d; save the file as UTF-8 or UTF-16", column)
}
