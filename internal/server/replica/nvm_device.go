package replica

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/sys/devdax"
	"github.com/eyewall-io/eyewall/internal/sys/mapped"
	"github.com/eyewall-io/eyewall/nvm"
)

// The host's NVM. Tests put files in its place.
var (
	findDevice = func(path string) (devdax.Device, error) { return devdax.Find(os.DirFS("/"), path) }
	probeDAX   = mapped.ProbeDAX
)

// FormatDevice gives a replica the DAX device that its nvm names; see devdax.Device.Format.
func FormatDevice(ctx context.Context, dir string, file *config.Replica, erase bool) (path string, formatted bool, err error) {
	f, err := nameNVM(dir, file)
	if err != nil {
		return "", false, err
	}
	device, err := findDevice(f.target)
	if errors.Is(err, devdax.ErrNotDevice) {
		err = fmt.Errorf("%w; set nvm in %s to one, such as /dev/dax0.0 (a file needs no formatting)", err, config.ReplicaFile)
	}
	if err != nil {
		return "", false, err
	}
	formatted, err = device.Format(ctx, f.owner, erase, nvm.CPU())
	return f.target, formatted, err
}
