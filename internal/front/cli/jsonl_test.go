package cli

import (
	"bytes"
	"strings"
	"testing"
	"time"
)

func TestBadJSONLinesNameTheirFault(t *testing.T) {
	for line, want := range map[string]string{
		`key,value`:                                  "one JSON object",
		`[{"key":"a","value":"1"}]`:                  "one JSON object",
		`{"key":"a","value":"1"},`:                   "one JSON object",
		`{"key":"a","value":"1"`:                     "unexpected end",
		`{"key":"a"}`:                                `no "value"`,
		`{"key":"a","delete":false}`:                 `no "value"`,
		`{"value":"1"}`:                              `no "key"`,
		`{"Key":"a","value":"1"}`:                    `"Key" is unknown`,
		`{"key":"a","value":1}`:                      `"value" must be a string`,
		`{"key":"a","value":null}`:                   `"value" must be a string`,
		`{"key":"a","delete":"true"}`:                "true or false",
		`{"key":"a","value":"1","value":"2"}`:        "given twice",
		`{"key":"a","key_base64":"YQ==","value":""}`: "both as text and in base64",
		`{"key":"a","value":"1","delete":true}`:      "only one of",
		`{"key":"a","value_base64":"*"}`:             "not standard base64",
		`{"key":"a","value":"\ud83d"}`:               "not valid Unicode",
		`{"key":"a","value":"\ude00\ud83d"}`:         "not valid Unicode",
		`{"key":"a","increment":1.5}`:                "64-bit integer",
		`{"from":"a","delete":true}`:                 "a range has",

		`{“key”:“a”}`:                       "column 2 holds U+201C “ (a curly quote)",
		"{\"key\":\"é\",\u00a0\"value\":1}": "column 12 holds U+00A0 (a no-break space)",
		"\u200b{}":                          "column 1 holds U+200B (a zero-width space)",
		"{\"key\":\"a\tb\"}":                "column 10 holds U+0009 (a tab)",
		`{"key":"é`:                         "unexpected end",
		"{\"k\u0435y\":\"a\"}":              "U+0435 \u0435 (Cyrillic)",
		"{\"key_base64\":\"YQ\u00ad==\"}":   "U+00AD (a soft hyphen)",
	} {
		if _, err := parseChange([]byte(line)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func TestJSONEscapesAreDecoded(t *testing.T) {
	c, err := parseChange([]byte(` { "value" : "\ud83d\ude00 \\ud83d \":", "key" : "" } `))
	if err != nil || c.key == nil || string(c.value) != `😀 \ud83d ":` {
		t.Fatalf("got %+v, %v", c, err)
	}
}

func FuzzJSONLines(f *testing.F) {
	f.Add([]byte(`{"key":"a\u00e9","value_base64":"/w=="}`), []byte{})
	f.Add([]byte("\xff"), []byte("<\x00\r\n\u2028\ufffd>"))
	f.Fuzz(func(t *testing.T, key, value []byte) {
		if c, err := parseChange(key); err == nil && c.key == nil && !c.ranged() {
			t.Fatalf("%q was accepted without a key", key)
		}
		var line bytes.Buffer
		if err := newPairEncoder(&line).encode(key, value, time.Time{}); err != nil {
			t.Fatal(err)
		}
		c, err := parseChange(line.Bytes())
		if err != nil || !bytes.Equal(c.key, key) || !bytes.Equal(c.value, value) {
			t.Fatalf("%s became %+v, %v", &line, c, err)
		}
	})
}
