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
	"regexp"
	"slices"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

const (
	formatVersion = 1
	currentName   = "CURRENT"
	// spareName has a copy of the guard, so that RepairDB can still find the WAL when CURRENT is what was lost.
	spareName   = "CURRENT.eyewall"
	maxCurrent  = 4096
	guardPrefix = "eyewall "
	guardNotice = "This database keeps its WAL in an Eyewall cluster. Open it through the plugin, and do not edit or repair this file.\n"
)

// allFilesVersion marks the guard and the catalog of package dbfs.
const allFilesVersion = 2

var errAllFiles = errors.New("the database keeps all its files in the cluster; add &files=all to the URI")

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
	// The catalog's stamp must be one of these two. The guard changes first, so after a crash the
	// catalog may still have Previous.
	Stamp    string `json:"stamp"`
	Previous string `json:"previous"`
}

// current is a CURRENT file. Its guard is nil if the WAL is local.
type current struct {
	plain string
	guard *guard
	// damaged says that CURRENT is missing or is not one that RocksDB wrote. The guard is then the spare's.
	damaged bool
}

var manifestLine = regexp.MustCompile(`^MANIFEST-\d+\n$`)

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
	case head.Version == allFilesVersion:
		return errAllFiles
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

// readCurrent reads a folder's CURRENT, and its spare guard if need be.
func readCurrent(path string) (current, error) {
	c, err := readGuardFile(path)
	if err == nil && manifestLine.MatchString(c.plain) || err != nil && !errors.Is(err, host.ErrDamaged) {
		return c, err
	}
	c.damaged = true
	dir := filepath.Dir(path)
	spare, _ := readGuardFile(filepath.Join(dir, spareName)) // without one, the first result stands
	if c.guard != nil || spare.guard == nil {
		return c, err
	}
	// DestroyDB without the plugin leaves the spare, and nothing else.
	entries, _ := os.ReadDir(dir)
	if slices.ContainsFunc(entries, func(e fs.DirEntry) bool {
		return e.Name() != currentName && paths.IsFileName(e.Name()) && filepath.Ext(e.Name()) != ".trash"
	}) {
		c.guard, err = spare.guard, nil
	}
	return c, err
}

// readGuardFile returns the zero current if there is no such file.
func readGuardFile(path string) (current, error) {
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

// write makes c a file in the folder, with the mode of the file at like.
func (c current) write(root, name, like string) error {
	text, err := c.encode()
	if err != nil {
		return err
	}
	return replaceLike(filepath.Join(root, name), like, bytes.NewReader(text))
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

// setGuard replaces or removes the guard. A CURRENT that is damaged, or gone with a folder that is being
// destroyed, is left so.
func setGuard(root string, g *guard) error {
	path := filepath.Join(root, currentName)
	c, err := readCurrent(path)
	if err != nil {
		return err
	}
	if g != nil {
		like := path
		if c.damaged {
			like = filepath.Join(root, "LOCK")
		}
		if err := (current{plain: "\n", guard: g}).write(root, spareName, like); err != nil {
			return err
		}
	}
	if !c.damaged {
		c.guard = g
		if err := c.write(root, currentName, path); err != nil {
			return err
		}
	}
	if g == nil {
		return removeSpare(root)
	}
	return nil
}

func removeSpare(root string) error {
	if err := os.Remove(filepath.Join(root, spareName)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
