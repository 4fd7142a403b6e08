package replica

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/durable"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/mapped"
)

const nvmName = "nvm"

// nvmFile is the file of the arena and the rings.
type nvmFile struct {
	// mode is never config.Auto.
	mode config.Durability
	// link is the name in the replica's folder, and target where the file belongs.
	link, target string
	mapping      *mapped.File
	// discard says that the last run left nothing in the file.
	discard bool
}

func findNVM(dir string, file *config.Replica) (*nvmFile, error) {
	link, err := filepath.Abs(filepath.Join(dir, nvmName))
	if err != nil {
		return nil, err
	}
	// The link is the operator's own, or the last run's.
	f := &nvmFile{mode: file.Durability, link: link, target: cmp.Or(file.NVM, linkTarget(link))}
	if f.mode == config.Memory {
		f.target = cmp.Or(f.target, fmt.Sprintf("/dev/shm/eyewall-%s-%d", config.FormatID(file.Cluster.ID), file.ID))
		return f, nil
	}
	f.target = cmp.Or(f.target, link)
	if f.mode == config.Disk {
		return f, nil
	}
	switch err := mapped.ProbeDAX(filepath.Dir(f.target)); {
	case err == nil:
		f.mode = config.Pmem
	case f.mode == config.Auto:
		f.mode = config.Disk
	default:
		return nil, fmt.Errorf("durability is pmem, but %w; set nvm in %s, or use auto", err, config.ReplicaFile)
	}
	return f, nil
}

// checkNVMLink keeps NVM that is not mounted, for which auto falls back to disk, from
// being taken for lost. The engine ignores the error if the rings were empty.
func checkNVMLink(link string, mode config.Durability) error {
	if last := linkTarget(link); last != "" && !durable.Exists(last) && mode != config.Memory {
		return errUnmounted(link, last, "remove the link")
	}
	return nil
}

// readNVM returns a copy of a stopped replica's file.
func readNVM(dir string, mode config.Durability) ([]byte, error) {
	link := filepath.Join(dir, nvmName)
	if err := checkNVMLink(link, mode); err != nil {
		return nil, err
	}
	return os.ReadFile(link)
}

// checkVacant refuses to start using a file that may be another replica's, or no replica's at all.
func (f *nvmFile) checkVacant(file *config.Replica) error {
	if file.NVM == "" || f.mode == config.Disk || f.target == f.link || filepath.Clean(f.target) == linkTarget(f.link) {
		return nil
	}
	if info, err := os.Stat(f.target); err == nil && info.Size() > 0 {
		return fmt.Errorf("nvm in %s names %s, which exists and %w: each replica needs a file of its own; "+
			"remove it if nothing needs it or, if it is this replica's, link %s to it", config.ReplicaFile, f.target, host.ErrForeign, f.link)
	}
	return nil
}

// Map is engine.Hardware's MapNVM.
func (f *nvmFile) Map(size int) (_ []byte, err error) {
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
		f.mapping, err = mapped.Open(path, 0, false)
	} else if err = f.relink(); err == nil {
		f.mapping, err = mapped.Open(f.target, size, f.mode == config.Pmem)
	}
	if err != nil {
		return nil, err
	}
	return f.mapping.Bytes(), nil
}

// relink points the folder's link at the target. What it replaces has been drained.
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
