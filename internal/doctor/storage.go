package doctor

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/mapped"
)

func probePath(dir string) string {
	return filepath.Join(dir, fmt.Sprintf(".eyewall-doctor-%d", os.Getpid()))
}

// nvmDir returns the folder in which the replica would keep its NVM file.
func (h *Host) nvmDir() string {
	if h.Replica != nil && h.Replica.NVM != "" {
		return filepath.Dir(h.Replica.NVM)
	}
	target, err := os.Readlink(filepath.Join(h.Dir, "nvm"))
	if err != nil {
		return h.Dir
	}
	if !filepath.IsAbs(target) {
		target = filepath.Join(h.Dir, target)
	}
	return filepath.Dir(target)
}

func (h *Host) dax() Finding {
	mode := config.Auto
	if h.Replica != nil {
		mode = h.Replica.Durability
	}
	if mode == config.Disk || mode == config.Memory {
		return found(OK, "not needed in %s mode", mode)
	}
	dir := h.nvmDir()
	err := mapped.ProbeDAX(dir)
	const advice = "mount NVM with -o dax=always, and set nvm in " + config.ReplicaFile + " to a file on it"
	f := found(Note, "%s is not on DAX", dir)
	switch {
	case err == nil:
		return found(OK, "%s is on DAX, so pmem mode works", dir)
	case !errors.Is(err, errors.ErrUnsupported):
		f = found(Warn, "cannot test %s: %v", dir, err)
	}
	if mode == config.Pmem {
		return found(Fail, "%s, so pmem mode will not start", f.Found).advise(advice + `; or set durability = "auto"`)
	}
	return found(f.Verdict, "%s, so auto will pick disk mode", f.Found).advise("for lower latency, " + advice)
}

func (h *Host) directIO() Finding {
	dir := h.Dir
	// It may be a link to another volume.
	if flashlog, err := filepath.EvalSymlinks(filepath.Join(h.Dir, "flashlog")); err == nil {
		if inside, _ := filepath.EvalSymlinks(h.Dir); filepath.Dir(flashlog) != inside {
			dir = flashlog
		}
	}
	const advice = "keep the data on a local SSD with ext4 or XFS"
	var volume unix.Statfs_t
	if unix.Statfs(dir, &volume) == nil && volume.Type == unix.TMPFS_MAGIC {
		return found(Warn, "%s is on tmpfs, which a reboot empties", dir).advise(advice)
	}
	switch err := writeDirect(probePath(dir)); {
	case errors.Is(err, unix.EINVAL):
		return found(Warn, "%s refuses O_DIRECT, so the flashlog goes through the page cache", dir).advise(advice)
	case err != nil:
		return found(Fail, "cannot write in %s: %v", dir, err).advise("run doctor as the replica's user, who must own the folder; and check its free space")
	}
	return found(OK, "%s takes synchronous direct writes", dir)
}

func writeDirect(path string) error {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY|unix.O_DIRECT|unix.O_DSYNC, 0o600)
	if errors.Is(err, unix.EINVAL) {
		_ = os.Remove(path) // the file is made before the flag is refused
	}
	if err != nil {
		return err
	}
	_, err = f.Write(host.Aligned(host.PageSize))
	return errors.Join(err, f.Close(), os.Remove(path))
}
