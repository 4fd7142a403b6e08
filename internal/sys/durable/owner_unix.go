//go:build unix

package durable

import (
	"io/fs"
	"os"
	"syscall"
)

// ChownLike gives path the group of another file and, if root calls it, the user too.
func ChownLike(path string, other fs.FileInfo) error {
	stat, ok := other.Sys().(*syscall.Stat_t)
	if !ok {
		return nil
	}
	if os.Geteuid() == 0 {
		return os.Chown(path, int(stat.Uid), int(stat.Gid))
	}
	if other.Mode()&0o040 == 0 {
		return nil // the group cannot read it, so it does not matter which it is
	}
	return os.Chown(path, -1, int(stat.Gid))
}
