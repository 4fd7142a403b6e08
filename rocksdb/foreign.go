package rocksdb

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/linxGnu/grocksdb"
	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/rocks"
)

// foreign implements rocks.Foreign.
type foreign struct {
	dir     string
	options *grocksdb.Options
	db      *grocksdb.DB
	family  *grocksdb.ColumnFamilyHandle
}

// OpenForeign opens a database with what its WAL holds, and checks every table.
// It refuses one that is in use, that has more than the default column family, or
// that holds anything but plain values.
func OpenForeign(dir string) (rocks.Foreign, error) {
	if _, err := os.Stat(filepath.Join(dir, "CURRENT")); err != nil {
		return nil, fmt.Errorf("%s is not a RocksDB database: %w", dir, err)
	}
	f := &foreign{dir: dir, options: grocksdb.NewDefaultOptions()}
	if err := f.open(); err != nil {
		f.Close()
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	return f, nil
}

func (f *foreign) open() error {
	if err := checkUnlocked(f.dir); err != nil {
		return err
	}
	names, err := grocksdb.ListColumnFamilies(f.options, f.dir)
	if err != nil {
		return err
	}
	if extra := slices.DeleteFunc(names, func(name string) bool { return name == familyNames[0] }); len(extra) > 0 {
		return fmt.Errorf("only the default column family can be imported, and this database also has %q", extra)
	}
	walDir, err := separateWALDir(f.dir)
	if err != nil {
		return err
	}
	f.options.SetWalDir(walDir)
	// The default would stop at damage in the middle of the WAL and say nothing.
	f.options.SetWALRecoveryMode(grocksdb.TolerateCorruptedTailRecordsRecovery)
	f.options.SetMaxOpenFiles(256)
	db, families, err := grocksdb.OpenDbForReadOnlyColumnFamilies(f.options, f.dir, familyNames[:1],
		[]*grocksdb.Options{f.options}, false)
	if err != nil {
		return err
	}
	f.db, f.family = db, families[0]
	// An iterator can miss damage: see ReadWatch.
	if err := verify(db); err != nil {
		return err
	}
	return f.checkPlain()
}

// checkPlain reads every key before any is imported, so that a refusal leaves the cluster as it was.
func (f *foreign) checkPlain() error {
	c := openCursor(f.db, f.family, nil, nil, nil)
	defer c.close()
	key, found, err := c.findEntity()
	if found {
		return fmt.Errorf("key %.64q is a wide-column entity, whose named columns an import would lose; "+
			"rewrite such keys as plain values first", key)
	}
	return err
}

func checkUnlocked(dir string) error {
	file, err := os.Open(filepath.Join(dir, "LOCK"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if err := errors.Join(unix.FcntlFlock(file.Fd(), unix.F_GETLK, &lock), file.Close()); err != nil {
		return err
	}
	if lock.Type != unix.F_UNLCK {
		return fmt.Errorf("process %d has the database open; stop it, or import a checkpoint", lock.Pid)
	}
	return nil
}

var walDirOption = regexp.MustCompile(`(?m)^\s*wal_dir=(.+)$`)

// separateWALDir returns where the database keeps its WAL, or "" for beside its tables.
func separateWALDir(dir string) (string, error) {
	files := os.DirFS(dir)
	// A copy or a checkpoint has its own WAL, whatever the original's options said.
	if wals, err := fs.Glob(files, "[0-9]*.log"); err != nil || len(wals) > 0 {
		return "", err
	}
	names, err := fs.Glob(files, "OPTIONS-*[0-9]")
	if err != nil || len(names) == 0 {
		return "", err
	}
	text, err := fs.ReadFile(files, names[len(names)-1])
	m := walDirOption.FindSubmatch(text)
	if m == nil {
		return "", err
	}
	if _, err := os.Stat(string(m[1])); err != nil {
		return "", fmt.Errorf("its wal_dir may hold unflushed writes: %w", err)
	}
	return string(m[1]), nil
}

func (f *foreign) Each(visit func(key, value []byte) bool) error {
	if err := openCursor(f.db, f.family, nil, nil, nil).each(visit); err != nil {
		return fmt.Errorf("%s: %w", f.dir, err)
	}
	return nil
}

func (f *foreign) Close() {
	if f.db != nil {
		f.family.Destroy()
		f.db.Close()
	}
	f.options.Destroy()
}
