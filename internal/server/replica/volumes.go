package replica

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// linkTarget returns where a symbolic link leads, or "" if path is not one.
func linkTarget(path string) string {
	target, err := os.Readlink(path)
	switch {
	case err != nil:
		return ""
	case filepath.IsAbs(target):
		return filepath.Clean(target)
	}
	return filepath.Join(filepath.Dir(path), target)
}

// checkVolumes keeps a volume that is not mounted yet from being taken for lost state.
// A majority that had recorded such a loss could never rejoin, though all of its files were whole.
func checkVolumes(dir string) error {
	for _, name := range []string{metaDir, flashlogDir, rocksDir, machineDir} {
		link := filepath.Join(dir, name)
		needed := linkTarget(link)
		if needed == "" {
			continue
		}
		if name == rocksDir || name == machineDir {
			needed = filepath.Dir(needed) // a rebuild renames the store's own folder
		}
		if !durable.Exists(needed) {
			return errUnmounted(link, needed, "make that folder")
		}
	}
	return nil
}

// errUnmounted returns an error that does not match fs.ErrNotExist, which recovery would take for
// lost state.
func errUnmounted(link, missing, giveUp string) error {
	return fmt.Errorf("%s needs %s, which is missing: mount its volume or, if that is lost for good, %s", link, missing, giveUp)
}
