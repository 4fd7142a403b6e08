package textfile

import (
	"bytes"
	"fmt"
	"unicode"
	"unicode/utf8"
)

// lookalikes are what word processors and web pages put in place of ASCII.
var lookalikes = map[rune]string{
	'\u00a0': "a no-break space", '\u202f': "a no-break space", '\u2007': "a no-break space",
	'\u200b': "a zero-width space", '\u00ad': "a soft hyphen", '\ufeff': "a byte-order mark",
	'‘': "a curly quote", '’': "a curly quote", '“': "a curly quote", '”': "a curly quote", '„': "a curly quote",
	'‐': "a typeset dash", '‑': "a typeset dash", '–': "a typeset dash", '—': "a typeset dash", '−': "a typeset dash",
	'\t': "a tab", 0: "a NUL",
}

// Describe names a character so that its reader can find it, as in `U+201C “ (a curly quote)`.
// It never prints one that is invisible, or that a terminal would obey.
func Describe(r rune) string {
	visible := unicode.IsPrint(r) && !unicode.In(r, unicode.Mark, unicode.Other_Default_Ignorable_Code_Point)
	kind := lookalikes[r]
	switch {
	case kind != "":
	case unicode.IsControl(r):
		kind = "a control character"
	case unicode.IsSpace(r):
		kind = "an unusual space"
	case unicode.Is(unicode.Mark, r):
		kind = "a combining mark"
	case !visible:
		kind = "an invisible character"
	case unicode.Is(unicode.Cyrillic, r):
		kind = "Cyrillic"
	case unicode.Is(unicode.Greek, r):
		kind = "Greek"
	case r >= '！' && r <= '～':
		kind = "a full-width form"
	}
	text := fmt.Sprintf("%U", r)
	if visible {
		text += " " + string(r)
	}
	if kind != "" {
		text += " (" + kind + ")"
	}
	return text
}

// Unusual reports whether r is other than printable ASCII, a tab or a newline.
func Unusual(r rune) bool { return (r < ' ' || r > '~') && r != '\t' && r != '\n' }

// At says which character of a line holds the byte at offset, as in "column 7 holds U+00A0 (a
// no-break space)". Parsers that work on bytes name only the first byte of it, which reads as
// some other letter.
func At(line []byte, offset int) string {
	for offset > 0 && !utf8.RuneStart(line[offset]) {
		offset--
	}
	r, _ := utf8.DecodeRune(line[offset:])
	return fmt.Sprintf("column %d holds %s", utf8.RuneCount(line[:offset])+1, Describe(r))
}

// Hint returns a remark to follow a quotation of text, which names its first unusual character.
// If there is none, the remark is empty.
func Hint(text []byte) string {
	i := bytes.IndexFunc(text, Unusual)
	if i < 0 {
		return ""
	}
	r, _ := utf8.DecodeRune(text[i:])
	return "; it holds " + Describe(r)
}

// PEM returns text without the indentation that pasting adds, which encoding/pem does not accept. It
// blames a character that cannot belong in a block, and so is no part of a secret.
func PEM(name string, text []byte) ([]byte, error) {
	var plain []byte
	number, inside := 0, false
	for line := range bytes.Lines(text) {
		number++
		begins, ends := bytes.Contains(line, []byte("BEGIN")), bytes.Contains(line, []byte("END"))
		trimmed := bytes.TrimSpace(line)
		dashed := bytes.IndexFunc(trimmed, func(r rune) bool { return unicode.Is(unicode.Dash, r) }) == 0
		inside = inside || dashed && begins
		if i := bytes.IndexFunc(trimmed, Unusual); inside && i >= 0 {
			return nil, &Error{Name: name, Line: number, Err: fmt.Errorf("%s; copy the file itself, not its text", At(line, bytes.Index(line, trimmed)+i))}
		}
		inside = inside && (!dashed || !ends)
		plain = append(append(plain, trimmed...), '\n')
	}
	return plain, nil
}
