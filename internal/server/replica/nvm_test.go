package replica

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/config"
)

// The engine takes fs.ErrNotExist for a loss, and stops for any other error.
func TestAMissingNVMFileIsLostOnlyIfItsVolumeIsThere(t *testing.T) {
	dir := t.TempDir()
	link, target := filepath.Join(dir, nvmName), filepath.Join(dir, "gone")
	if err := os.Symlink(target, link); err != nil {
		t.Fatal(err)
	}
	for mode, lost := range map[config.Durability]bool{config.Pmem: true, config.Memory: true, config.Disk: false} {
		f := &nvmFile{mode: mode, link: link, target: target}
		if _, err := f.Map(0); err == nil || errors.Is(err, fs.ErrNotExist) != lost {
			t.Errorf("in %s mode: %v", mode, err)
		}
	}
}
