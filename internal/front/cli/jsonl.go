package cli

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

// maxJSONLine holds a key and two values in which every byte is escaped.
const maxJSONLine = 6*(client.MaxKey+2*client.MaxValue) + 1024

// change is one line of an import or a batch. A nil field was not given.
type change struct {
	key, value []byte
	remove     bool
	life       life

	// Only a batch has these.
	from, to, ifValue   []byte
	increment           *int64
	ifAbsent, ifPresent bool
}

func (c *change) conditional() bool { return c.ifAbsent || c.ifPresent || c.ifValue != nil }

func (c *change) ranged() bool { return c.from != nil || c.to != nil }

var errNotAnObject = errors.New(`each line must be one JSON object, such as {"key":"a","value":"1"}`)

// parseChange is strict, since a field that it passed over would be data lost.
func parseChange(line []byte) (c change, err error) {
	var fields map[string]json.RawMessage
	indent := len(line) - len(bytes.TrimLeftFunc(line, unicode.IsSpace))
	object := bytes.TrimSpace(line)
	if !bytes.HasPrefix(object, []byte("{")) {
		return c, notAnObject(line, indent, nil)
	}
	if err := json.Unmarshal(object, &fields); err != nil {
		// The parser has read the byte at fault, unless the line ended early.
		if bad, ok := errors.AsType[*json.SyntaxError](err); ok && strings.HasPrefix(bad.Error(), "invalid character") {
			return c, notAnObject(line, indent+int(bad.Offset)-1, err)
		}
		return c, fmt.Errorf("%w: %w", err, errNotAnObject)
	}
	for name, raw := range fields {
		if c.set(name, raw) != nil {
			return c, firstFault(fields)
		}
	}
	// The map hides a repeated name. Every value is a scalar by now, so colons count the fields.
	if colonsOutsideStrings(line) != len(fields) {
		return c, errors.New("a field is given twice")
	}
	return c, c.check()
}

// notAnObject explains a line that stops being JSON at offset. cause is the parser's error, or nil.
func notAnObject(line []byte, offset int, cause error) error {
	switch {
	case offset < len(line) && (line[offset] < ' ' || line[offset] > '~'):
		return fmt.Errorf("%s: %w", textfile.At(line, offset), errNotAnObject)
	case cause != nil:
		return fmt.Errorf("%w: %w", cause, errNotAnObject)
	}
	return errNotAnObject
}

// firstFault reports the first bad field in a fixed order, so that the message is the same on every
// run.
func firstFault(fields map[string]json.RawMessage) error {
	var c change
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if err := c.set(name, fields[name]); err != nil {
			return fmt.Errorf("the field %.64q %w%s", name, err, textfile.Hint([]byte(name)))
		}
	}
	return errNotAnObject
}

func colonsOutsideStrings(line []byte) (n int) {
	for i, quoted := 0, false; i < len(line); i++ {
		switch {
		case line[i] == '\\':
			i++
		case line[i] == '"':
			quoted = !quoted
		case line[i] == ':' && !quoted:
			n++
		}
	}
	return n
}

func (c *change) set(name string, raw json.RawMessage) error {
	switch name {
	case "delete":
		return setBool(&c.remove, raw)
	case "if_absent":
		return setBool(&c.ifAbsent, raw)
	case "if_present":
		return setBool(&c.ifPresent, raw)
	case "ttl", "expires", "persist":
		return c.life.set(name, raw)
	case "increment":
		n, err := strconv.ParseInt(string(raw), 10, 64)
		if err != nil {
			return errors.New("must be a 64-bit integer")
		}
		c.increment = &n
		return nil
	}
	switch plain, encoded := strings.CutSuffix(name, "_base64"); plain {
	case "key":
		return setBytes(&c.key, raw, encoded)
	case "value":
		return setBytes(&c.value, raw, encoded)
	case "if_value":
		return setBytes(&c.ifValue, raw, encoded)
	case "from":
		return setBytes(&c.from, raw, encoded)
	case "to":
		return setBytes(&c.to, raw, encoded)
	}
	return errors.New(`is unknown; the usual ones are "key", "value", "key_base64", "value_base64" and "delete"`)
}

func setBool(field *bool, raw json.RawMessage) error {
	if *field = string(raw) == "true"; !*field && string(raw) != "false" {
		return errors.New("must be true or false")
	}
	return nil
}

func setBytes(field *[]byte, raw json.RawMessage, encoded bool) (err error) {
	if *field != nil {
		return errors.New("cannot be given both as text and in base64")
	}
	if raw[0] != '"' {
		return errors.New("must be a string in quotes")
	}
	text := []byte(raw[1 : len(raw)-1])
	if !utf8.Valid(text) || hasLoneSurrogate(text) {
		return errors.New("is not valid Unicode; give bytes in a field that ends in _base64")
	}
	if bytes.IndexByte(text, '\\') >= 0 {
		var s string
		if err := json.Unmarshal(raw, &s); err != nil {
			return err
		}
		text = []byte(s)
	}
	if *field = text; encoded {
		if *field, err = base64.StdEncoding.AppendDecode([]byte{}, text); err != nil {
			return fmt.Errorf("is not standard base64 with padding: %w%s", err, textfile.Hint(text))
		}
	}
	return nil
}

// hasLoneSurrogate finds, in a valid JSON string, what encoding/json would
// silently turn into U+FFFD.
func hasLoneSurrogate(text []byte) bool {
	const size = len(`\u0000`)
	escaped := func(p []byte) rune {
		if len(p) < size || p[0] != '\\' || p[1] != 'u' {
			return 0
		}
		n, _ := strconv.ParseUint(string(p[2:size]), 16, 16)
		return rune(n)
	}
	for i := 0; i < len(text); i++ {
		if text[i] != '\\' {
			continue
		}
		switch r := escaped(text[i:]); {
		case !utf16.IsSurrogate(r):
			i++
		case utf16.DecodeRune(r, escaped(text[i+size:])) == utf8.RuneError:
			return true
		default:
			i += 2*size - 1
		}
	}
	return false
}

func (c *change) check() error {
	actions := 0
	for _, given := range []bool{c.value != nil, c.remove, c.increment != nil} {
		if given {
			actions++
		}
	}
	switch {
	case actions > 1:
		return errors.New(`a line has only one of "value", "delete" and "increment"`)
	case c.life.fields() > 1:
		return errors.New(`a line has only one of "ttl", "expires" and "persist"`)
	case c.life.fields() > 0 && c.remove:
		return errors.New(`a line that deletes has no "ttl", "expires" or "persist"`)
	case c.ranged():
		if c.from == nil || c.to == nil || !c.remove || c.key != nil || c.conditional() {
			return errors.New(`a range has "from", "to" and "delete":true, and nothing else`)
		}
	case c.key == nil:
		return errors.New(`the line has no "key"`)
	case actions == 0 && !c.conditional() && c.life.fields() == 0:
		return errors.New(`the line has no "value", nor "delete":true`)
	}
	return nil
}

// pairEncoder writes a key, its value and any deadline as a line that parseChange reads back.
type pairEncoder struct{ json *json.Encoder }

func newPairEncoder(w io.Writer) pairEncoder {
	e := json.NewEncoder(w)
	e.SetEscapeHTML(false)
	return pairEncoder{e}
}

func (e pairEncoder) encode(key, value []byte, deadline time.Time) error {
	var line struct {
		Key         *string `json:"key,omitempty"`
		KeyBase64   []byte  `json:"key_base64,omitempty"`
		Value       *string `json:"value,omitempty"`
		ValueBase64 []byte  `json:"value_base64,omitempty"`
		Expires     string  `json:"expires,omitempty"`
	}
	if !deadline.IsZero() {
		line.Expires = deadline.UTC().Format(deadlineFormat)
	}
	line.Key, line.KeyBase64 = textOrBytes(key)
	line.Value, line.ValueBase64 = textOrBytes(value)
	return e.json.Encode(&line)
}

func textOrBytes(p []byte) (*string, []byte) {
	if utf8.Valid(p) {
		return new(string(p)), nil
	}
	return nil, p
}
