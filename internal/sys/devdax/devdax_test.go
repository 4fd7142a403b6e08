package devdax

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/nvm"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// sysfs describes /dev/null, which is only ever given to stat, as the device in dir.
func sysfs(dir, subsystem string, files ...string) fstest.MapFS {
	root := fstest.MapFS{
		"sys/dev/char/1:3":          {Data: []byte("../../" + dir), Mode: fs.ModeSymlink},
		"sys/" + dir + "/subsystem": {Data: []byte("../../bus/" + subsystem), Mode: fs.ModeSymlink},
	}
	for i := 0; i < len(files); i += 2 {
		root[filepath.Join("sys", dir, files[i])] = &fstest.MapFile{Data: []byte(files[i+1] + "\n")}
	}
	return root
}

func TestFind(t *testing.T) {
	const dimm = "devices/LNXSYSTM:00/ACPI0012:00/ndbus0/region0/dax0.1/dax0.0"
	for _, c := range []struct {
		path string
		root fstest.MapFS
		kind error
		want string
	}{
		{os.DevNull, sysfs(dimm, "dax", "size", "3223322624", "align", "2097152"), nil, "3223322624}"},
		{os.DevNull, sysfs(dimm, "dax", "size", "3223322624", "align", "1073741824"), nil, "3221225472}"},
		{os.DevNull, sysfs(dimm, "dax", "size", "5000", "../dax_region/align", "4096"), nil, "4096}"},
		{os.DevNull, sysfs(dimm, "dax", "size", "5000", "align", "0"), errors.ErrUnsupported, "does not give the size"},
		{os.DevNull, sysfs(dimm, "dax", "size", "much", "align", "4096"), errors.ErrUnsupported, "does not give the size"},
		{os.DevNull, sysfs("devices/platform/hmem.0/dax0.0", "dax", "size", "4096", "align", "4096"), errors.ErrUnsupported, "a power cut may empty it"},
		{os.DevNull, sysfs("devices/virtual/mem/null", "mem"), ErrNotDevice, ""},
		{os.DevNull, fstest.MapFS{}, errors.ErrUnsupported, "sysfs does not say"},
		{"/dev/dax999.999", nil, errors.ErrUnsupported, "there is no device"},
		{t.TempDir(), nil, ErrNotDevice, ""},
		{filepath.Join(t.TempDir(), "dax0.0"), nil, ErrNotDevice, ""},
	} {
		d, err := Find(c.root, c.path)
		if got := fmt.Sprint(d, err); !strings.Contains(got, c.want) || !errors.Is(err, c.kind) || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: got %s; want %q and %v", c.path, got, c.want, c.kind)
		}
	}
}

var us, them = Owner{Cluster: 7, Replica: 1}, Owner{Cluster: 7, Replica: 2}

// standIn is a file that is mapped as a device is.
type standIn struct {
	Device
	t *testing.T
}

func newStandIn(t *testing.T) standIn {
	d := standIn{Device{Path: filepath.Join(t.TempDir(), "dax"), Size: contentsAt + 2*leastContents}, t}
	must(t, errors.Join(os.WriteFile(d.Path, nil, 0o600), os.Truncate(d.Path, int64(d.Size))))
	return d
}

func (d standIn) with(f func(mem []byte)) {
	m, err := d.mapAll()
	must(d.t, err)
	f(m.mem)
	must(d.t, m.Close())
}

func (d standIn) sum() (sum uint32) {
	d.with(func(mem []byte) { sum = crc32.ChecksumIEEE(mem) })
	return sum
}

func (d standIn) format(owner Owner, erase, want bool) {
	d.t.Helper()
	if formatted, err := d.Format(d.t.Context(), owner, erase, nvm.CPU()); err != nil || formatted != want {
		d.t.Fatalf("formatted: %v, %v", formatted, err)
	}
}

func TestForeignDataGoesOnlyWhenToldTo(t *testing.T) {
	for name, c := range map[string]struct {
		fill func(standIn)
		kind error
		want string
	}{
		"a last byte": {func(d standIn) { d.with(func(mem []byte) { mem[len(mem)-1] = 1 }) }, host.ErrForeign, "eyewall nvm format"},
		"another replica's": {func(d standIn) {
			d.format(them, false, true)
			d.with(func(mem []byte) {
				_, _, err := nvm.Format(mem[contentsAt:], nvm.Layout{Logs: 1, Buffers: 8, MTU: 1500}, 1, nvm.CPU())
				must(d.t, err)
			})
		}, host.ErrForeign, "replica 2 of cluster 0000000000000007"},
		"a newer label": {func(d standIn) {
			d.format(us, false, true)
			d.with(func(mem []byte) { host.Frame{Magic: frame.Magic, Version: 2}.Put(mem[labelsAt[1]:][:labelSize], nil) })
		}, host.ErrNewerFormat, "format 2"},
	} {
		t.Run(name, func(t *testing.T) {
			d := newStandIn(t)
			c.fill(d)
			before := d.sum()
			if _, err := d.Open(us, 0); !errors.Is(err, c.kind) || !strings.Contains(err.Error(), c.want) {
				t.Errorf("opening: %v", err)
			}
			if _, err := d.Format(t.Context(), us, false, nvm.CPU()); !errors.Is(err, ErrNotBlank) {
				t.Errorf("formatting: %v", err)
			}
			if d.sum() != before {
				t.Error("a refusal changed the device")
			}
			d.format(us, true, true)
			m, err := d.Open(us, 0)
			must(t, err)
			defer m.Close()
			if _, err := nvm.Recover(m.Contents()); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("after erasing, the rings are: %v", err)
			}
		})
	}
}

func TestAnOwnerKeepsItsDevice(t *testing.T) {
	d := newStandIn(t)
	d.format(us, false, true)
	m, err := d.Open(us, 2*leastContents)
	must(t, err)
	copy(m.Contents(), "kept")
	if _, err := d.Open(us, 0); !errors.Is(err, oshost.ErrLocked) {
		t.Errorf("a second mapping: %v", err)
	}
	if _, err := d.Format(t.Context(), them, true, nvm.CPU()); !errors.Is(err, oshost.ErrLocked) {
		t.Errorf("erasing a device in use: %v", err)
	}
	must(t, m.Close())
	if _, err := d.Open(us, 2*leastContents+1); err == nil || !strings.Contains(err.Error(), "has 132 MiB, but 133 are needed") {
		t.Errorf("asking for too much: %v", err)
	}
	for _, at := range labelsAt {
		d.with(func(mem []byte) { mem[at+20] ^= 1 })
		m, err := d.Open(us, 0)
		must(t, err)
		must(t, m.Close())
		d.format(us, true, false) // which mends the copy
	}
	d.with(func(mem []byte) {
		if !bytes.HasPrefix(mem[contentsAt:], []byte("kept")) {
			t.Error("formatting again lost the contents")
		}
	})
}
