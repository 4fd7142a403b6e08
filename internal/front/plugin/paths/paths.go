// Package paths turns the paths that RocksDB gives into keys, which name a file in a catalog
// wherever the database's folder lies. It holds no state.
package paths

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
)

// ErrLocal means that a path is not kept in the cluster, so the plugin should use the local disk.
var ErrLocal = errors.New("not kept in the cluster")

// Canonical gives every spelling of a folder one name, even if it does not exist.
func Canonical(dir string) (string, error) {
	if !filepath.IsAbs(dir) {
		wd, err := os.Getwd()
		if err != nil {
			return "", err
		}
		dir = wd + "/" + dir
	}
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		return resolved, nil
	}
	return filepath.Clean(dir), nil
}

// Split returns the canonical folder of a file, and its name.
func Split(path string) (dir, name string, err error) {
	dir, name = filepath.Split(path)
	dir, err = Canonical(dir)
	return dir, name, err
}

// Key returns a canonical path relative to root if it lies in it, and else as it is.
func Key(root, path string) string {
	if rel, err := filepath.Rel(root, path); err == nil && filepath.IsLocal(rel) {
		return rel
	}
	return path
}

// Path undoes Key.
func Path(root, key string) string {
	if filepath.IsAbs(key) {
		return key
	}
	return filepath.Join(root, key)
}

var fileName = regexp.MustCompile(`^(CURRENT|IDENTITY|MANIFEST-\d+|OPTIONS-\d+(\.dbtmp)?|\d+\.(sst|ldb|blob|log|dbtmp))(\d*\.trash)?$`)

// IsFileName reports whether a name is that of a file which RocksDB needs. Its LOG and LOCK are not.
func IsFileName(name string) bool { return fileName.MatchString(name) }
