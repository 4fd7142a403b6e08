package config

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

const (
	formatVersion = 1
	maxFileSize   = 256 << 10
)

// ClusterPath returns path, or the cluster.toml in it if it is a folder.
func ClusterPath(path string) string {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return filepath.Join(path, ClusterFile)
	}
	return path
}

// document knows where the keys of a TOML file are, to blame the right line.
type document struct {
	path string
	text []byte
	// lines has keys such as "logs", "tuning.arena" and "member.0.address".
	lines map[string]int
}

// blame attaches to err the line of key, or else of the table around it.
func (d document) blame(key string, err error) error {
	for d.lines[key] == 0 && strings.Contains(key, ".") {
		key = key[:strings.LastIndex(key, ".")]
	}
	return d.blameLine(d.lines[key], err)
}

// blameLine also points out a character that is not what it looks like, if the line has one
// before its comment.
func (d document) blameLine(number int, err error) error {
	line, _, _ := bytes.Cut(d.line(number), []byte("#"))
	if i := bytes.IndexFunc(line, textfile.Unusual); i >= 0 {
		err = fmt.Errorf("%w; %s", err, textfile.At(line, i))
	}
	return &textfile.Error{Name: d.path, Line: number, Err: err}
}

// line returns a line by its number, from 1, or nil.
func (d document) line(number int) []byte {
	if lines := bytes.Split(d.text, []byte("\n")); number > 0 && number <= len(lines) {
		return lines[number-1]
	}
	return nil
}

func decodeFile[T clusterFile | replicaFile](path string, into *T) (document, error) {
	f, err := os.Open(path)
	if err != nil {
		return document{}, err
	}
	defer f.Close()
	text, err := textfile.ReadAll(path, f, maxFileSize)
	if err != nil {
		return document{}, err
	}
	return decode(path, text, into)
}

func decode[T clusterFile | replicaFile](path string, text []byte, into *T) (document, error) {
	doc := document{path: path, text: text, lines: keyLines(text)}

	// The version goes first, so that a newer file is not blamed for its newer keys.
	var head struct {
		Version int `toml:"version"`
	}
	if err := toml.Unmarshal(text, &head); err != nil {
		return doc, doc.explain(err)
	}
	switch {
	case head.Version > formatVersion:
		return doc, doc.blame("version", fmt.Errorf("format version %d was %w; this one reads version %d", head.Version, host.ErrNewerFormat, formatVersion))
	case head.Version < 1:
		return doc, doc.blame("version", errors.New("not an Eyewall configuration: it lacks \"version = 1\""))
	}
	if err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(into); err != nil {
		return doc, doc.explain(err)
	}
	return doc, nil
}

var wrongType = regexp.MustCompile(`cannot decode TOML (.+?) into .*\b(string|bool|u?int)\d*$`)

// explain rewords the parser's error for someone who has not read our structs.
func (d document) explain(err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok && len(unknown.Errors) > 0 {
		first := &unknown.Errors[0]
		line, _ := first.Position()
		return d.blameLine(line, fmt.Errorf("unknown key %q", strings.Join(first.Key(), ".")))
	}
	line, column := 0, 0
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, column = bad.Position()
	}
	message := strings.TrimPrefix(err.Error(), "toml: ")
	// The parser takes the first byte of a character for the whole.
	if text := d.line(line); column > 0 && column <= len(text) && textfile.Unusual(rune(text[column-1])) {
		return &textfile.Error{Name: d.path, Line: line, Err: fmt.Errorf("%s, which cannot stand there; type it again", textfile.At(text, column-1))}
	}
	if m := wrongType.FindStringSubmatch(message); m != nil {
		want := map[string]string{"string": "a string in quotes", "bool": "true or false", "int": "a whole number", "uint": "a whole number"}
		message = fmt.Sprintf("expected %s, found a TOML %s", want[m[2]], m[1])
	}
	return d.blameLine(line, errors.New(message))
}

func keyLines(text []byte) map[string]int {
	lines, counts := map[string]int{}, map[string]int{}
	var p unstable.Parser
	p.Reset(text)
	table := ""
	for p.NextExpression() {
		e := p.Expression()
		var parts []string
		line := 0
		for keys := e.Key(); keys.Next(); {
			parts = append(parts, string(keys.Node().Data))
			line = p.Shape(keys.Node().Raw).Start.Line
		}
		key := strings.Join(parts, ".")
		if e.Kind == unstable.KeyValue {
			lines[table+key] = line
			continue
		}
		if e.Kind == unstable.ArrayTable {
			counts[key]++
			key += "." + strconv.Itoa(counts[key]-1)
		}
		lines[key], table = line, key+"."
	}
	return lines
}
