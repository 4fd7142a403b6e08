// Package devdax keeps a replica's arena and rings on a DAX device, such as
// /dev/dax0.0. Unlike a file on DAX, one can be pinned, so a NIC can write to it.
//
// A device is written only if its label names this replica. Device numbers can change at a
// reboot, so without the label a replica could overwrite another's rings.
package devdax

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// ErrNotDevice says that a path names something else, or nothing.
var ErrNotDevice = errors.New("not a DAX device")

// Device is a DAX device on persistent memory.
type Device struct {
	Path string
	// Size is a multiple of the device's alignment, as the kernel requires of a mapping.
	Size int
}

var usualName = regexp.MustCompile(`^/dev/dax\d+\.\d+$`)

// Find asks sysfs about a path; root holds sys/. If a device is meant but cannot
// keep data through a power cut, the error matches errors.ErrUnsupported. None
// matches fs.ErrNotExist, which a replica would take for a loss of its rings.
func Find(root fs.FS, name string) (Device, error) {
	info, err := os.Stat(name)
	if err != nil && usualName.MatchString(name) {
		return Device{}, fmt.Errorf(`there is no device %s (see "ndctl list"): %w`, name, errors.ErrUnsupported)
	}
	if err != nil || info.Mode()&fs.ModeCharDevice == 0 {
		return Device{}, fmt.Errorf("%s is %w", name, ErrNotDevice)
	}
	number := info.Sys().(*syscall.Stat_t).Rdev
	link := fmt.Sprintf("sys/dev/char/%d:%d", unix.Major(number), unix.Minor(number))
	target, err := fs.ReadLink(root, link)
	if err != nil {
		return Device{}, fmt.Errorf("sysfs does not say what %s is, as /%s cannot be read: %w", name, link, errors.ErrUnsupported)
	}
	dir := path.Join(path.Dir(link), target)
	switch subsystem, _ := fs.ReadLink(root, dir+"/subsystem"); {
	case path.Base(subsystem) != "dax":
		return Device{}, fmt.Errorf("%s is %w", name, ErrNotDevice)
	case !strings.Contains(dir, "/ndbus"):
		// CXL's RAM and memory that the firmware sets aside are DAX devices too.
		return Device{}, fmt.Errorf("%s is not on an NVDIMM bus, so a power cut may empty it: %w", name, errors.ErrUnsupported)
	case runtime.GOARCH != "amd64":
		return Device{}, fmt.Errorf("no cache-line flush on %s: %w", runtime.GOARCH, errors.ErrUnsupported)
	}
	size := readCount(root, dir+"/size")
	// Before Linux 5.10 only the region had an alignment.
	align := cmp.Or(readCount(root, dir+"/align"), readCount(root, path.Dir(dir)+"/dax_region/align"))
	if size == 0 || align == 0 {
		return Device{}, fmt.Errorf("/%s does not give the size and the alignment of %s: %w", dir, name, errors.ErrUnsupported)
	}
	return Device{Path: name, Size: size - size%align}, nil
}

// readCount returns 0 unless the file holds a number above that.
func readCount(root fs.FS, name string) int {
	text, _ := fs.ReadFile(root, name)
	n, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return 0
	}
	return max(n, 0)
}
