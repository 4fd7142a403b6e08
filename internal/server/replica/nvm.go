package replica

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/devdax"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/mapped"
)

const nvmName = "nvm"

// nvmFile is the file, or the DAX device, of the arena and the rings.
type nvmFile struct {
	// mode is never config.Auto after findNVM.
	mode config.Durability
	// link is the name in the replica's folder, and target where the file belongs.
	link, target string
	owner        devdax.Owner
	mapping      io.Closer
	// discard says that the last run closed cleanly, so the file holds nothing that is needed.
	discard bool
}

// nameNVM works out the file's path, and touches nothing. It leaves the mode as it is configured.
func nameNVM(dir string, file *config.Replica) (*nvmFile, error) {
	link, err := filepath.Abs(filepath.Join(dir, nvmName))
	if err != nil {
		return nil, err
	}
	usual := link
	if file.Durability == config.Memory {
		usual = fmt.Sprintf("/dev/shm/eyewall-%s-%d", config.FormatID(file.Cluster.ID), file.ID)
	}
	// An existing link, made by the operator or by the last run, overrides the usual path.
	return &nvmFile{
		mode: file.Durability, link: link, target: cmp.Or(file.NVM, linkTarget(link), usual),
		owner: devdax.Owner{Cluster: file.Cluster.ID, Replica: file.ID},
	}, nil
}

// findNVM is nameNVM, but it also resolves the mode auto, and checks that the path suits the mode.
// dpdk says that the dataplane may have to pin the arena.
func findNVM(dir string, file *config.Replica, dpdk bool) (*nvmFile, error) {
	f, err := nameNVM(dir, file)
	if err != nil || f.mode == config.Disk {
		return f, err
	}
	_, err = findDevice(f.target)
	isFile := errors.Is(err, devdax.ErrNotDevice)
	switch {
	case f.mode == config.Memory && isFile:
		return f, nil
	case f.mode == config.Memory:
		return nil, fmt.Errorf("durability is memory, which needs a file, but %s names a device; set nvm in %s to a file on tmpfs", f.target, config.ReplicaFile)
	case isFile && dpdk && f.mode == config.Auto:
		// The kernel will not pin a file on DAX, as a NIC and AF_XDP need it to.
		f.mode = config.Disk
		return f, nil
	case isFile:
		err = probeDAX(filepath.Dir(f.target))
	}
	switch {
	case err == nil:
		f.mode = config.Pmem
	case f.mode == config.Auto:
		f.mode = config.Disk
	default:
		return nil, fmt.Errorf("durability is pmem, but %w; set nvm in %s, or use auto", err, config.ReplicaFile)
	}
	return f, nil
}

// checkNVMLink fails if the link leads to NVM that is not mounted. The mode auto would otherwise fall
// back to disk, and the rings would be taken for lost. The engine ignores the error if the rings were
// empty.
func checkNVMLink(link string, mode config.Durability) error {
	if last := linkTarget(link); last != "" && !durable.Exists(last) && mode != config.Memory {
		return errUnmounted(link, last, "remove the link")
	}
	return nil
}

// read is Map for a stopped replica, whose file it leaves as it is.
func (f *nvmFile) read(int) ([]byte, error) {
	if err := checkNVMLink(f.link, f.mode); err != nil {
		return nil, err
	}
	if _, err := findDevice(f.link); errors.Is(err, devdax.ErrNotDevice) {
		return os.ReadFile(f.link)
	}
	return f.open(f.link, 0)
}

// checkVacant refuses a configured file that has contents but is not linked from this folder. It may
// be another replica's, or another program's, and would be overwritten.
func (f *nvmFile) checkVacant(file *config.Replica) error {
	if file.NVM == "" || f.mode == config.Disk || f.target == f.link || filepath.Clean(f.target) == linkTarget(f.link) {
		return nil
	}
	if _, err := findDevice(f.target); err == nil {
		return nil // its label says whose it is
	}
	if info, err := os.Stat(f.target); err == nil && info.Size() > 0 {
		return fmt.Errorf("nvm in %s names %s, which exists and %w: each replica needs a file of its own; "+
			"remove it if nothing needs it or, if it is this replica's, link %s to it", config.ReplicaFile, f.target, host.ErrForeign, f.link)
	}
	return nil
}

// Map is engine.Hardware's MapNVM.
func (f *nvmFile) Map(size int) ([]byte, error) {
	if err := f.unmap(); err != nil {
		return nil, err
	}
	if size == 0 {
		// The link is where the last run put it, whatever the configuration says now.
		path := f.link
		mounted := f.mode == config.Pmem && linkTarget(path) == filepath.Clean(f.target) // as the probe showed
		if err := checkNVMLink(path, f.mode); err != nil && !mounted {
			return nil, err
		}
		if !durable.Exists(path) {
			path = f.target
		}
		return f.open(path, 0)
	}
	if err := f.relink(); err != nil {
		return nil, err
	}
	return f.open(f.target, size)
}

// open maps a file or a DAX device.
func (f *nvmFile) open(path string, size int) ([]byte, error) {
	switch device, err := f.openDevice(path, size); {
	case err == nil:
		return device.Contents(), nil
	case !errors.Is(err, devdax.ErrNotDevice):
		return nil, err
	}
	file, err := mapped.Open(path, size, size > 0 && f.mode == config.Pmem)
	if err != nil {
		return nil, err
	}
	f.mapping = file
	return file.Bytes(), nil
}

func (f *nvmFile) openDevice(path string, size int) (*devdax.Mapping, error) {
	device, err := findDevice(path)
	if err != nil {
		return nil, err
	}
	m, err := device.Open(f.owner, size)
	if err == nil {
		f.mapping = m
	}
	return m, err
}

// relink points the folder's link at the target. The engine has already drained the old file's rings.
func (f *nvmFile) relink() error {
	if current, _ := os.Readlink(f.link); f.target == f.link || current == f.target {
		return nil
	}
	if err := os.RemoveAll(f.link); err != nil {
		return err
	}
	if err := os.Symlink(f.target, f.link); err != nil {
		return err
	}
	return durable.SyncDir(filepath.Dir(f.link))
}

func (f *nvmFile) unmap() error {
	if f.mapping == nil {
		return nil
	}
	m := f.mapping
	f.mapping = nil
	return m.Close()
}

// Close unmaps the file, and after a clean shutdown gives tmpfs its memory back.
func (f *nvmFile) Close() error {
	err := f.unmap()
	if f.discard && f.mode == config.Memory {
		err = errors.Join(err, os.RemoveAll(f.target))
	}
	return err
}
