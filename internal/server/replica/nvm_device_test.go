package replica

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/devdax"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const standInSize = 144 << 20

// fakeNVM has a file named "dax" taken for a DAX device, one named "volatile" for
// such a device on RAM, and a folder named "fsdax" for one on DAX.
func fakeNVM(t *testing.T) {
	find, probe := findDevice, probeDAX
	t.Cleanup(func() { findDevice, probeDAX = find, probe })
	findDevice = func(path string) (devdax.Device, error) {
		switch filepath.Base(path) + filepath.Base(linkTarget(path)) {
		case "dax.", nvmName + "dax":
			return devdax.Device{Path: path, Size: standInSize}, nil
		case "volatile.":
			return devdax.Device{}, fmt.Errorf("volatile: %w", errors.ErrUnsupported)
		}
		return find(path)
	}
	probeDAX = func(dir string) error {
		if filepath.Base(dir) == "fsdax" {
			return nil
		}
		return errors.ErrUnsupported
	}
}

func TestTheModeSuitsTheNVMAndTheDataplane(t *testing.T) {
	fakeNVM(t)
	for _, c := range []struct {
		mode config.Durability
		nvm  string
		dpdk bool
		want string
	}{
		{config.Auto, "fsdax/file", false, "mode pmem"},
		{config.Auto, "fsdax/file", true, "mode disk"},
		{config.Pmem, "fsdax/file", true, "mode pmem"}, // not every device pins
		{config.Auto, "dax", false, "mode pmem"},
		{config.Auto, "dax", true, "mode pmem"},
		{config.Auto, "volatile", true, "mode disk"},
		{config.Pmem, "volatile", true, "durability is pmem, but volatile"},
		{config.Auto, "file", false, "mode disk"},
		{config.Memory, "file", true, "mode memory"},
		{config.Memory, "dax", false, "needs a file"}, // or a clean stop would remove the device
	} {
		dir, file := t.TempDir(), config.Replica{Durability: c.mode}
		file.NVM = filepath.Join(dir, c.nvm)
		f, err := findNVM(dir, &file, c.dpdk)
		if err == nil {
			err = fmt.Errorf("mode %s", f.mode)
		}
		if !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestAReplicaOnADAXDevice(t *testing.T) {
	fakeNVM(t)
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	root := t.TempDir()
	dir, device := config.ReplicaDir(root, 1), filepath.Join(root, "dax")
	check(errors.Join(os.WriteFile(device, nil, 0o600), os.Truncate(device, standInSize)))
	members, err := config.Loopback(1, rig.Ports(t))
	check(err)
	_, err = config.Create(root, config.Spec{Logs: 2, MTU: config.DefaultMTU, Durability: config.Auto, Members: members}, Format)
	check(err)
	text, err := os.ReadFile(filepath.Join(dir, config.ReplicaFile))
	check(err)
	text = bytes.Replace(text, []byte("\n[tuning]\n"), fmt.Appendf(nil, "\n[tuning]\nnvm = %q\narena = \"8MiB\"\n", device), 1)
	check(os.WriteFile(filepath.Join(dir, config.ReplicaFile), text, 0o600))
	cfg := Config{Dir: dir, Logger: slog.New(slog.DiscardHandler)}

	if _, err := Open(cfg); !errors.Is(err, host.ErrForeign) || !strings.Contains(err.Error(), "eyewall nvm format") {
		t.Fatalf("opening before the device is formatted: %v", err)
	}
	file, err := config.LoadReplica(dir)
	check(err)
	_, _, err = FormatDevice(t.Context(), dir, &file, false)
	check(err)
	// As a kill leaves it: the last run did not end cleanly, so the rings count.
	crashed := filepath.Join(root, "meta after a kill")
	r, err := Open(cfg)
	check(err)
	check(errors.Join(os.CopyFS(crashed, os.DirFS(filepath.Join(dir, metaDir))), r.Close()))
	check(errors.Join(os.RemoveAll(filepath.Join(dir, metaDir)), os.Rename(crashed, filepath.Join(dir, metaDir))))

	hardware, err := OpenSelfTest(cfg)
	check(err)
	scratch, err := hardware.MapNVM(8 << 20)
	check(err)
	clear(scratch[:1<<20])
	clear(scratch[len(scratch)-1<<20:])
	check(hardware.Close())
	if report, err := Salvage(dir, filepath.Join(root, "salvaged")); err != nil || report.Loss != "" {
		t.Errorf("salvaging: %+v, %v", report, err)
	}

	// A replica with no peers does not open unless it finds the last run's rings.
	r, err = Open(cfg)
	check(err)
	defer func() { check(r.Close()) }()
	c, err := r.Client()
	check(err)
	value := []byte("a value that lands in the device")
	// Its buffers are free again once it is drained. It fills them, so that the short datagrams
	// which reuse some, such as the steward's, cannot erase it.
	check(c.Put(t.Context(), []byte("key"), bytes.Repeat(value, 1000)))
	held, err := os.ReadFile(device)
	if err != nil || len(held) != standInSize || !bytes.Contains(held, value) {
		t.Errorf("the device has %d bytes, and should hold the value: %v", len(held), err)
	}
}
