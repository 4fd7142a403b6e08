package walfs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/eyewall-io/eyewall/internal/durable"
	"github.com/eyewall-io/eyewall/internal/host"
)

const (
	formatVersion = 1
	currentName   = "CURRENT"
	maxCurrent    = 4096
	guardPrefix   = "eyewall "
	guardNotice   = "This database keeps its WAL in an Eyewall cluster. Open it through the plugin, and do not edit or repair this file.\n"
)

// guard ties a folder to its WAL. It follows RocksDB's own line in CURRENT,
// which RocksDB without the plugin then refuses to parse:
//
//	MANIFEST-000005
//	This database keeps its WAL in ...
//	eyewall {"version":1,"cluster":...}
type guard struct {
	Version  int    `json:"version"`
	Cluster  string `json:"cluster"`
	Name     string `json:"name"`
	Database string `json:"database"`
	// The catalog has one of these two: the folder learns of a new stamp first.
	Stamp    string `json:"stamp"`
	Previous string `json:"previous"`
}

// current is a CURRENT file. Its guard is nil if the WAL is local.
type current struct {
	plain string
	guard *guard
}

func parseCurrent(text string) (current, error) {
	line, rest, _ := strings.Cut(text, "\n")
	_, encoded, found := strings.Cut(rest, "\n"+guardPrefix)
	if !found {
		return current{plain: text}, nil
	}
	var g guard
	if err := parseVersioned([]byte(encoded), &g); err != nil {
		return current{}, err
	}
	if g.Cluster == "" || g.Name == "" || g.Database == "" || g.Stamp == "" {
		return current{}, fmt.Errorf("%w: a field is missing", host.ErrDamaged)
	}
	return current{plain: line + "\n", guard: &g}, nil
}

// parseVersioned looks at the version alone first, since a newer format may have other fields.
func parseVersioned[T guard | catalog](data []byte, into *T) error {
	var head struct {
		Version int `json:"version"`
	}
	err := json.Unmarshal(data, &head)
	switch {
	case err != nil:
	case head.Version > formatVersion:
		return fmt.Errorf("%w: version %d", host.ErrNewerFormat, head.Version)
	case head.Version != formatVersion:
		err = errors.New("no version")
	default:
		err = json.Unmarshal(data, into)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", host.ErrDamaged, err)
	}
	return nil
}

// readCurrent returns the zero current if there is no such file.
func readCurrent(path string) (current, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return current{}, nil
	} else if err != nil {
		return current{}, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, maxCurrent))
	if err != nil {
		return current{}, err
	}
	c, err := parseCurrent(string(text))
	if err != nil {
		return current{}, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

func (c current) encode() ([]byte, error) {
	if c.guard == nil {
		return []byte(c.plain), nil
	}
	encoded, err := json.Marshal(c.guard)
	return fmt.Appendf(nil, "%s%s%s%s\n", c.plain, guardNotice, guardPrefix, encoded), err
}

// write makes c the folder's CURRENT, with the mode of the file at like.
func (c current) write(root, like string) error {
	text, err := c.encode()
	if err != nil {
		return err
	}
	return replaceLike(filepath.Join(root, currentName), like, bytes.NewReader(text))
}

// replaceLike takes the mode from a file that RocksDB made, since that follows its options and the umask.
func replaceLike(path, like string, contents io.Reader) error {
	info, err := os.Stat(like)
	if err != nil {
		return err
	}
	return durable.ReplaceMode(path, info.Mode(), func(w io.Writer) error {
		_, err := io.Copy(w, contents)
		return err
	})
}

// setGuard replaces or removes the guard. A folder that is being destroyed has no CURRENT, and gets none.
func setGuard(root string, g *guard) error {
	c, err := readCurrent(filepath.Join(root, currentName))
	if err != nil || c.plain == "" {
		return err
	}
	if strings.Index(c.plain, "\n") != len(c.plain)-1 {
		return fmt.Errorf("%s: %w: it is not one line", filepath.Join(root, currentName), host.ErrDamaged)
	}
	c.guard = g
	return c.write(root, filepath.Join(root, currentName))
}
