package dbfs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

const (
	currentName = "CURRENT"
	maxCurrent  = 16 << 10
	// The guard has the shape of package walfs's, so that the other mode and older plugins refuse it too.
	guardNotice = "This folder is only a cache.\nThe database is in an Eyewall cluster. Open it through the plugin, with files=all.\n"
	guardPrefix = "eyewall "
	// noteName lies among the cached tables, where a restore's clearing of the folder does not reach.
	noteName    = "supersedes"
	noteVersion = "1 "
)

// guard is what a cache folder has for a CURRENT file. RocksDB without the plugin cannot parse it, and
// so does not start an empty database there.
type guard struct {
	Version  int    `json:"version"`
	Cluster  string `json:"cluster"`
	Name     string `json:"name"`
	Database string `json:"database"`
	// If this folder was the last to write, the catalog has one of these: the folder learns of a new tenure first.
	Tenure   string `json:"tenure"`
	Previous string `json:"previous,omitempty"`
	// Switching says that the folder still has its own files, which count unless the catalog is of Database.
	// Current is what its CURRENT held.
	Switching bool   `json:"switching,omitempty"`
	Current   []byte `json:"current,omitempty"`
}

// kind is what a folder holds.
type kind int

const (
	// empty has none of a database's files, or does not exist.
	empty kind = iota
	// cached has a guard.
	cached
	// plain has a database of its own.
	plain
	// walOnly has a database whose WAL is in a cluster.
	walOnly
)

type folder struct {
	root  string
	kind  kind
	guard guard
	// supersedes is the fingerprint of a state of the cluster's database that a plain folder is to replace.
	supersedes string
}

// hasTenure reports whether the folder is the last writer's, or a copy that was made since that opened it.
func (f *folder) hasTenure(c *catalog.Catalog) bool {
	return f.kind == cached && c.Writer.Tenure != "" && (f.guard.Tenure == c.Writer.Tenure || f.guard.Previous == c.Writer.Tenure)
}

// unswitched reports whether the folder has the guard of a switch that has not reached the cluster.
func (f *folder) unswitched(c *catalog.Catalog) bool {
	return f.kind == cached && f.guard.Switching && f.guard.Database != c.Database
}

// wroteLast reports whether the cluster has nothing that was written from another folder. Only then may
// a step that RocksDB takes to concern this folder alone destroy or replace the database.
func (f *folder) wroteLast(c *catalog.Catalog) bool {
	return len(c.Files) == 0 || f.hasTenure(c) && f.root == c.Writer.Folder && hostname() == c.Writer.Host
}

func hostname() string {
	name, _ := os.Hostname() // the tenure and the path still tell most folders apart
	return name
}

func readSmall(path string) ([]byte, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, maxCurrent))
}

// parseGuard returns empty for a CURRENT that has no guard.
func parseGuard(current []byte) (g guard, k kind, err error) {
	_, encoded, found := bytes.Cut(current, []byte("\n"+guardPrefix))
	if !found {
		return g, empty, nil
	}
	var head struct {
		Version int `json:"version"`
	}
	switch err := json.Unmarshal(encoded, &head); {
	case err == nil && head.Version > catalog.Version:
		return g, empty, fmt.Errorf("%w: version %d", host.ErrNewerFormat, head.Version)
	case err == nil && head.Version == 1:
		return g, walOnly, json.Unmarshal(encoded, &g)
	}
	if json.Unmarshal(encoded, &g) != nil || g.Version != catalog.Version || g.Name == "" {
		return g, empty, host.ErrDamaged
	}
	return g, cached, nil
}

// hasGuard is the cheap part of inspect.
func hasGuard(root string) bool {
	current, _ := readSmall(filepath.Join(root, currentName)) // RocksDB meets the error itself
	_, k, _ := parseGuard(current)
	return k == cached
}

// hasLeft reports whether a folder that a reader has open has since got the database's files.
func hasLeft(root string) bool {
	f, err := inspect(root)
	return err == nil && f.kind == plain
}

func inspect(root string) (f folder, err error) {
	f.root = root
	current, err := readSmall(filepath.Join(root, currentName))
	if err != nil {
		return f, err
	}
	note, err := readSmall(f.notePath())
	if err != nil {
		return f, err
	}
	if rest, ok := strings.CutPrefix(string(note), noteVersion); ok {
		f.supersedes = rest // a note of another version gives no right to replace anything
	}
	var unreadable error
	if f.guard, f.kind, unreadable = parseGuard(current); f.kind != empty {
		return f, unreadable
	}
	names, err := localFiles(root)
	if err != nil {
		return f, err
	}
	// A CURRENT alone is no database, so a cache whose guard is damaged counts as empty.
	if f.supersedes != "" || slices.ContainsFunc(names, func(name string) bool { return name != currentName }) {
		f.kind = plain
	}
	if unreadable != nil && (f.kind == plain || errors.Is(unreadable, host.ErrNewerFormat)) {
		return f, fmt.Errorf("%s: %w", filepath.Join(root, currentName), unreadable)
	}
	return f, nil
}

// localNames returns all the names in a folder, or none if it does not exist.
func localNames(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR) {
		return nil, err
	}
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names, nil
}

// localFiles returns those that are a database's.
func localFiles(dir string) ([]string, error) {
	names, err := localNames(dir)
	return slices.DeleteFunc(names, func(name string) bool { return !paths.IsFileName(name) }), err
}

// localKeys returns the database's files on the local disk in some of its folders, and in RocksDB's own below those.
func localKeys(root string, dirs ...string) (keys []string, err error) {
	for _, dir := range dirs {
		for _, below := range []string{".", "archive", "lost"} {
			names, err := localFiles(paths.Path(root, filepath.Join(dir, below)))
			if err != nil {
				return nil, err
			}
			for _, name := range names {
				keys = append(keys, filepath.Join(dir, below, name))
			}
		}
	}
	return keys, nil
}

// removeLocal removes files, but never the guard.
func removeLocal(root string, keys []string) error {
	dirs := map[string]bool{}
	for _, key := range keys {
		if path := paths.Path(root, key); key != currentName {
			if err := os.Remove(path); err != nil {
				return err
			}
			dirs[filepath.Dir(path)] = true
		}
	}
	for dir := range dirs {
		if err := durable.SyncDir(dir); err != nil {
			return err
		}
	}
	return nil
}

// setCurrent replaces the folder's CURRENT, or removes it if text is nil.
func (f *folder) setCurrent(text []byte) error {
	path := filepath.Join(f.root, currentName)
	if text == nil {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return durable.SyncDir(f.root)
	}
	return durable.ReplaceMode(path, 0o644, func(w io.Writer) error {
		_, err := w.Write(text)
		return err
	})
}

func (f *folder) setGuard(g guard) error {
	encoded, err := json.Marshal(g)
	if err != nil {
		return err
	}
	f.kind, f.guard = cached, g
	return f.setCurrent(fmt.Appendf(nil, "%s%s%s\n", guardNotice, guardPrefix, encoded))
}

func (f *folder) notePath() string { return filepath.Join(f.root, cache.Folder, noteName) }

// supersede records that the folder's own files are to replace the database with this fingerprint, or none.
func (f *folder) supersede(fingerprint string) error {
	if fingerprint == f.supersedes {
		return nil
	}
	if f.supersedes = fingerprint; fingerprint == "" {
		return errors.Join(os.Remove(f.notePath()), durable.SyncDir(filepath.Dir(f.notePath())))
	}
	if err := durable.MkdirAll(filepath.Dir(f.notePath()), 0o755); err != nil {
		return err
	}
	return durable.WriteFile(f.notePath(), []byte(noteVersion+fingerprint))
}

// prune removes the copies among ids that are of no file in the catalog.
func prune(root string, ids []string, c *catalog.Catalog) {
	listed := c.IDs()
	for _, id := range ids {
		if !listed[id] {
			cache.Remove(root, id)
		}
	}
}

func (f *folder) removeCache() error { return os.RemoveAll(filepath.Join(f.root, cache.Folder)) }
