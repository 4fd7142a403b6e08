package replica

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/server/locator"
	"github.com/eyewall-io/eyewall/internal/sys/devdax"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// SelfTestHardware is the hardware that a stopped replica would use, for the self-test. Its NVM
// lies beside the replica's, which it never touches.
type SelfTestHardware struct {
	*engine.Hardware
	Cluster config.Cluster
	Mode    config.Durability
	// Where is the device, or the folder of the NVM file.
	Where string

	nvm     *nvmFile
	scratch string // the file, if one is needed
	lock    io.Closer
}

// OpenSelfTest locks a replica's folder, and plans its hardware as Open would.
func OpenSelfTest(cfg Config) (*SelfTestHardware, error) {
	file, err := config.LoadReplica(cfg.Dir)
	if err != nil {
		return nil, err
	}
	folder, err := locator.Locate(context.Background(), cfg.Dir, &file)
	if err != nil {
		return nil, err
	}
	h := &Host{cfg: cfg, file: folder.Current()}
	if err := h.applyDefaults(); err != nil {
		return nil, err
	}
	if h.nvm, err = findNVM(cfg.Dir, &h.file, cfg.Dataplane != nil); err != nil {
		return nil, err
	}
	t := &SelfTestHardware{Cluster: file.Cluster, Mode: h.nvm.mode, Where: h.nvm.target, nvm: h.nvm}
	if t.Hardware, err = h.planHardware(); err != nil {
		return nil, err
	}
	if t.lock, err = oshost.Lock(cfg.Dir); err != nil {
		return nil, err
	}
	t.MapNVM = t.mapScratch
	if _, err := findDevice(t.Where); errors.Is(err, devdax.ErrNotDevice) {
		t.Where = filepath.Dir(t.Where)
		t.scratch = filepath.Join(t.Where, fmt.Sprintf(".eyewall-self-test-%d", os.Getpid()))
	}
	return t, nil
}

// mapScratch maps NVM that the replica does not use. It may return less than was asked for, because a
// device's scratch area has a fixed size.
func (t *SelfTestHardware) mapScratch(size int) ([]byte, error) {
	if err := t.nvm.unmap(); err != nil {
		return nil, err
	}
	if t.scratch != "" {
		return t.nvm.open(t.scratch, size)
	}
	m, err := t.nvm.openDevice(t.nvm.target, size)
	if err != nil {
		return nil, err
	}
	return m.Scratch(), nil
}

// Close removes the scratch file, and unlocks the folder.
func (t *SelfTestHardware) Close() error {
	return errors.Join(t.nvm.unmap(), os.RemoveAll(t.scratch), t.lock.Close())
}
