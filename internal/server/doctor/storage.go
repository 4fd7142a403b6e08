package doctor

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/devdax"
	"github.com/eyewall-io/eyewall/internal/sys/mapped"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

func probePath(dir string) string {
	return filepath.Join(dir, fmt.Sprintf(".eyewall-doctor-%d", os.Getpid()))
}

// nvmPath returns the replica's NVM file or DAX device.
func (h *Host) nvmPath() string {
	if h.Replica != nil && h.Replica.NVM != "" {
		return h.Replica.NVM
	}
	link := filepath.Join(h.Dir, "nvm")
	target, err := os.Readlink(link)
	if err != nil {
		return link
	}
	if !filepath.IsAbs(target) {
		target = filepath.Join(h.Dir, target)
	}
	return target
}

func (h *Host) dax() Finding {
	mode := config.Auto
	if h.Replica != nil {
		mode = h.Replica.Durability
	}
	if mode == config.Disk || mode == config.Memory {
		return found(OK, "not needed in %s mode", mode)
	}
	var f Finding
	switch device, err := devdax.Find(h.Root, h.nvmPath()); {
	case err == nil:
		return h.daxDevice(device)
	case !errors.Is(err, devdax.ErrNotDevice):
		f = found(Warn, "%v", err)
	default:
		dir := filepath.Dir(h.nvmPath())
		switch err := mapped.ProbeDAX(dir); {
		case err == nil:
			return h.daxFolder(dir, mode)
		case errors.Is(err, errors.ErrUnsupported):
			f = found(Note, "%s is not on DAX", dir)
		default:
			f = found(Warn, "cannot test %s: %v", dir, err)
		}
	}
	advice := "mount NVM with -o dax=always, and set nvm in " + config.ReplicaFile + " to a file on it"
	if h.DPDK {
		advice = deviceAdvice
	}
	if mode == config.Pmem {
		return found(Fail, "%s, so pmem mode will not start", f.Found).advise(`%s; or set durability = "auto"`, advice)
	}
	return found(f.Verdict, "%s, so auto will pick disk mode", f.Found).advise("for lower latency, %s", advice)
}

const deviceAdvice = "ndctl create-namespace --mode=devdax, and set nvm in " + config.ReplicaFile + " to the device"

// daxFolder is the finding on a folder that is on DAX.
func (h *Host) daxFolder(dir string, mode config.Durability) Finding {
	switch {
	case !h.DPDK:
		return found(OK, "%s is on DAX, so pmem mode works", dir)
	case mode == config.Pmem:
		return found(Warn, "the kernel will not pin a file in %s, so pmem mode will not start on a NIC or AF_XDP", dir).advise(deviceAdvice)
	}
	return found(Warn, "the kernel will not pin a file in %s, so auto will pick disk mode", dir).advise(deviceAdvice)
}

func (h *Host) daxDevice(device devdax.Device) Finding {
	if h.Replica == nil {
		return found(Note, "%s is a DAX device", device.Path).advise("name a replica's folder with --dir")
	}
	m, err := device.Open(devdax.Owner{Cluster: h.Replica.Cluster.ID, Replica: h.Replica.ID}, int(h.Replica.ArenaBytes))
	if err == nil {
		err = m.Close()
	}
	switch {
	case errors.Is(err, oshost.ErrLocked):
		return found(Note, "%v", err).advise("if that is not this replica, give each a device of its own")
	case err != nil:
		return found(Fail, "%v", err).advise("each replica needs a device of its own, formatted for it, that its user can write")
	}
	return found(OK, "%s is this replica's DAX device, so pmem mode works, with DPDK too", device.Path)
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
