package walfs

import (
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/uri"
)

// Flatten makes, in an empty folder, a plain database that has the writes of the one in dir. It
// links to that one's local files, and changes nothing there or in the cluster.
func Flatten(u uri.URI, dir, into string) error {
	s, err := Open(u)
	if err != nil {
		return err
	}
	defer s.Close()
	root, err := paths.Canonical(dir)
	if err != nil {
		return err
	}
	c, err := s.attach(root)
	if err != nil {
		return err
	}
	entries, err := os.ReadDir(root)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if name := e.Name(); name != currentName && name != spareName {
			if err := os.Symlink(filepath.Join(root, name), filepath.Join(into, name)); err != nil {
				return err
			}
		}
	}
	for key, f := range s.catalog.Files {
		if filepath.Dir(key) == s.catalog.Dir {
			if err := s.copyOut(f, filepath.Join(into, filepath.Base(key))); err != nil {
				return s.checkStream(f, client.StreamInfo{}, err)
			}
		}
	}
	return os.WriteFile(filepath.Join(into, currentName), []byte(c.plain), 0o600)
}
