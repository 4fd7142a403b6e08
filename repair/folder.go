package repair

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/repair/internal/spare"
)

// The spares of a file NAME are spare/NAME.copy and, for a table, spare/NAME.sums.
const (
	spareDir   = "spare"
	copySuffix = ".copy"
	sumsSuffix = ".sums"
)

var (
	tableName    = regexp.MustCompile(`^\d+\.sst$`)
	manifestName = regexp.MustCompile(`^MANIFEST-\d+$`)
	// These files never change and have no checksum of their own.
	plainName = regexp.MustCompile(`^(OPTIONS-\d+|IDENTITY)$`)
)

// folder mends a store's files from their spares, whether or not RocksDB has them open. To maintain a
// file is to mend it from its spare if it is damaged, and to write the spare if that is missing,
// damaged or out of date.
//
// The methods must not run concurrently. They fail with host.ErrDamaged for what is beyond mending.
type folder struct {
	dir    string
	off    bool // only check
	log    *slog.Logger
	counts *rocks.Counts
	// copied is how much of which MANIFEST its spare is known to hold.
	copied manifestPart
}

type manifestPart struct {
	name string
	size int64
}

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

func (f *folder) names(pattern *regexp.Regexp) ([]string, error) {
	entries, err := os.ReadDir(f.dir)
	var names []string
	for _, e := range entries {
		if pattern.MatchString(e.Name()) {
			names = append(names, e.Name())
		}
	}
	return names, err
}

func (f *folder) sparePath(name string) string { return filepath.Join(f.dir, spareDir, name) }

func (f *folder) readSpare(name string) (spare.Copy, error) {
	if f.off {
		return spare.Copy{}, nil
	}
	return spare.Read(f.sparePath(name))
}

// writeSpare only logs a failure: the store works without its spares, and the
// next check tries again.
func (f *folder) writeSpare(name string, old spare.Copy, part *io.SectionReader) (written bool) {
	if f.off {
		return false
	}
	write := spare.Write
	if manifestName.MatchString(strings.TrimSuffix(name, copySuffix)) {
		write = spare.WriteSynced // an older MANIFEST would lack the patches of blanked blocks
	}
	err := os.Mkdir(f.path(spareDir), 0o700)
	if err == nil || errors.Is(err, fs.ErrExist) {
		err = write(f.sparePath(name), part)
	}
	if err != nil {
		f.log.Warn("cannot write a spare copy", "error", err)
	} else if old.Damaged {
		f.mended(filepath.Join(spareDir, name))
	}
	return err == nil
}

func whole(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

func (f *folder) restore(name string, from spare.Copy) error {
	changed, err := from.Restore(f.path(name))
	if changed && err == nil {
		f.mended(name)
	}
	return err
}

func (f *folder) mended(name string) {
	f.counts.Metadata.Add(1)
	f.log.Warn("mended damaged metadata", "file", f.path(name))
}

// pruneSpares removes the spares of files that are gone, and of those that
// match also.
func (f *folder) pruneSpares(also func(name string) bool) error {
	entries, err := os.ReadDir(f.path(spareDir))
	for _, e := range entries {
		name := strings.TrimSuffix(e.Name(), filepath.Ext(e.Name()))
		if _, missing := os.Stat(f.path(name)); errors.Is(missing, fs.ErrNotExist) || also != nil && also(name) {
			err = errors.Join(err, os.Remove(f.sparePath(e.Name())))
		}
	}
	return unlessGone(err)
}

// unlessGone drops the error of a file that RocksDB has deleted meanwhile.
func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// maintainSmallFiles mends everything but tables, and brings its spares up to date.
func (f *folder) maintainSmallFiles() error { return f.maintainSmallFilesBy(f.maintainManifest) }

func (f *folder) maintainSmallFilesBy(maintainManifest func(name string) error) error {
	manifest, err := f.maintainCurrent()
	if err != nil {
		return err
	}
	if err := unlessGone(maintainManifest(manifest)); err != nil {
		return err
	}
	names, err := f.names(plainName)
	for _, name := range names {
		err = errors.Join(err, unlessGone(f.maintainPlain(name)))
	}
	return err
}

// maintainCurrent returns the name of the MANIFEST in use. CURRENT holds only that
// name, so the folder's listing is its second copy.
func (f *folder) maintainCurrent() (string, error) {
	// A second look tells damage from a switch of MANIFEST between the two reads.
	var manifests []string
	for range 2 {
		current, err := os.ReadFile(f.path("CURRENT"))
		if unlessGone(err) != nil && !errors.Is(err, syscall.EIO) { // those two are mended below
			return "", err
		}
		if manifests, err = f.names(manifestName); err != nil {
			return "", err
		}
		if name, whole := strings.CutSuffix(string(current), "\n"); whole && slices.Contains(manifests, name) {
			return name, nil
		}
	}
	if len(manifests) == 0 {
		return "", fmt.Errorf("%s has no MANIFEST: %w", f.dir, fs.ErrNotExist)
	}
	// Two are left by a crash during a switch. There is no telling which is in use.
	if len(manifests) > 1 || f.off {
		return "", fmt.Errorf("%s: %w", f.path("CURRENT"), host.ErrDamaged)
	}
	if err := durable.WriteFile(f.path("CURRENT"), []byte(manifests[0]+"\n")); err != nil {
		return "", err
	}
	f.mended("CURRENT")
	return manifests[0], nil
}

// followManifest checks and copies only what the MANIFEST has gained, so that a
// flush costs the same however long that is. Anything amiss leads to a full check.
func (f *folder) followManifest(name string) error {
	if f.copied.name != name || !f.extendManifestSpare() {
		return f.maintainManifest(name)
	}
	return nil
}

func (f *folder) extendManifestSpare() (ok bool) {
	file, err := os.Open(f.path(f.copied.name))
	if err != nil {
		return false
	}
	defer file.Close()
	start := f.copied.size / manifestBlock * manifestBlock
	tail, err := io.ReadAll(io.NewSectionReader(file, start, math.MaxInt64-start))
	good, damaged := checkManifest(tail)
	had := int(f.copied.size - start)
	if err != nil || damaged || good < had {
		return false
	}
	if good > had && !f.off {
		// A power cut can leave a hole in the spare, and then the original must have those bytes.
		if file.Sync() != nil || spare.Extend(f.sparePath(f.copied.name+copySuffix), f.copied.size, tail[had:good]) != nil {
			return false
		}
	}
	f.copied.size = start + int64(good)
	return true
}

func (f *folder) maintainManifest(name string) error {
	f.copied = manifestPart{}
	copied, err := f.readSpare(name + copySuffix)
	if err != nil {
		return err
	}
	file, err := os.ReadFile(f.path(name))
	if err != nil {
		return err
	}
	good, damaged := checkManifest(file)
	if int64(good) < copied.End() {
		file = append(file, make([]byte, max(0, copied.End()-int64(len(file))))...)
		copied.Overlay(file, 0)
		good, damaged = checkManifest(file)
		if int64(good) < copied.End() {
			return fmt.Errorf("%s and its spare, at offset %d: %w", f.path(name), good, host.ErrDamaged)
		}
		if err := f.restore(name, copied); err != nil {
			return err
		}
	}
	if damaged {
		return fmt.Errorf("%s at offset %d: %w", f.path(name), good, host.ErrDamaged)
	}
	if current := !copied.Damaged && int64(good) == copied.End(); current || f.off || f.writeSpare(name+copySuffix, copied, whole(file[:good])) {
		f.copied = manifestPart{name, int64(good)}
	}
	return nil
}

// syncManifestSpare fails unless the spare comes to hold all that the MANIFEST does now.
func (f *folder) syncManifestSpare() error {
	name, err := f.maintainCurrent()
	if err != nil {
		return err
	}
	file, err := os.ReadFile(f.path(name))
	if err != nil {
		return err
	}
	if err := f.maintainManifest(name); err != nil {
		return err
	}
	copied, err := f.readSpare(name + copySuffix)
	if good, _ := checkManifest(file); err == nil && (copied.Damaged || copied.End() < int64(good)) {
		return fmt.Errorf("cannot bring %s up to date", f.sparePath(name+copySuffix))
	}
	return err
}

func (f *folder) maintainPlain(name string) error {
	copied, err := f.readSpare(name + copySuffix)
	if err != nil {
		return err
	}
	if err := f.restore(name, copied); err != nil {
		return err
	}
	if len(copied.Sectors) > 0 && !copied.Damaged {
		return nil
	}
	file, err := os.ReadFile(f.path(name))
	if err == nil {
		f.writeSpare(name+copySuffix, copied, whole(file))
	}
	return err
}
