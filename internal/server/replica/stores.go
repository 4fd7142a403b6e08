package replica

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/repair"
	"github.com/eyewall-io/eyewall/rocksdb"
)

const (
	metaDir     = "meta"
	flashlogDir = "flashlog"
	rocksDir    = "rocksdb"
	machineDir  = "machine"
)

// Beside the store's folder, under its name with these endings, are kept:
const (
	incomingSuffix = ".incoming"  // a checkpoint that is arriving
	outgoingSuffix = ".outgoing-" // checkpoints that are being sent
	replacedSuffix = ".replaced"  // the old store, during the switch
	damagedSuffix  = ".damaged-"  // stores that would not open, until a rebuild succeeds
	creatingSuffix = ".creating"  // an empty store, until it is whole
)

var errStoreUnusable = errors.New("the store cannot be opened")

// storeFolder is the store's place on disk.
type storeFolder struct {
	path string
	// record is where a witness has its record instead. witness says that the replica is meant to be one, as far as is known.
	record  string
	witness bool
	// machine says that it holds a custom state machine rather than RocksDB.
	machine bool
	file    *config.Replica
	logs    int
	log     *slog.Logger
	// keepsDamaged says that the store is being refilled, and that a damaged one is kept until it is
	// whole.
	keepsDamaged bool
	// repairs is shared by successive stores, so that a rebuild does not reset the counts.
	repairs *rocks.Counts
	pool    *rocks.Pool
	// opened is a new clone, which the first run takes over. Opening it again would lengthen the split.
	opened store.Store
}

// findStore locates the store. A symlink is followed, so that the store may be on another volume.
func findStore(dir string, file *config.Replica, machine bool, log *slog.Logger) (storeFolder, error) {
	name := rocksDir
	if machine {
		name = machineDir
	} else if durable.Exists(filepath.Join(dir, machineDir)) {
		return storeFolder{}, fmt.Errorf("%s holds a custom state machine; only the program that embeds it can serve it", dir)
	}
	path := filepath.Join(dir, name)
	f := storeFolder{path: cmp.Or(linkTarget(path), path), record: filepath.Join(dir, recordDir), machine: machine, file: file, log: log, repairs: new(rocks.Counts)}
	f.keepsDamaged = len(f.siblings(damagedSuffix)) > 0
	return f, nil
}

func (f *storeFolder) siblings(suffix string) (paths []string) {
	parent, name := filepath.Split(f.path)
	entries, _ := os.ReadDir(filepath.Clean(parent)) // a missing folder has none
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), name+suffix) {
			paths = append(paths, filepath.Join(parent, e.Name()))
		}
	}
	return paths
}

func (f *storeFolder) removeSiblings(suffix string) (err error) {
	for _, path := range f.siblings(suffix) {
		err = errors.Join(err, os.RemoveAll(path))
	}
	return err
}

func (f *storeFolder) incoming() string { return f.path + incomingSuffix }

func (f *storeFolder) outgoing() string {
	return fmt.Sprintf("%s%s%016x", f.path, outgoingSuffix, wire.Random())
}

func (f *storeFolder) rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return durable.SyncDir(filepath.Dir(f.path))
}

// open opens the store, after undoing or finishing a switch that a crash interrupted.
func (f *storeFolder) open() (store.Store, error) {
	if s := f.opened; s != nil {
		f.opened = nil
		return s, nil
	}
	if replaced := f.path + replacedSuffix; durable.Exists(replaced) && !durable.Exists(f.path) {
		if err := f.rename(replaced, f.path); err != nil {
			return nil, err
		}
	}
	if !durable.Exists(f.path) && durable.Exists(f.record) {
		if err := f.removeSiblings(discardedSuffix); err != nil {
			f.log.Warn("removing the store that it had", "error", err)
		}
		return f.openRecord()
	}
	if f.machine && !durable.Exists(f.path) {
		if err := f.adoptMachine(); err != nil {
			return nil, err
		}
	}
	s, err := f.openAt(f.path, f.file.Repair)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, host.ErrDamaged) {
		return nil, errors.Join(errStoreUnusable, err)
	}
	if err == nil {
		if err := errors.Join(f.removeSiblings(replacedSuffix), f.removeSiblings(outgoingSuffix), os.RemoveAll(f.record)); err != nil {
			f.log.Warn("removing old checkpoints", "error", err)
		}
	}
	return s, err
}

// openAt opens a store. One that is mended gets a subfolder of spare copies.
func (f *storeFolder) openAt(path string, mend bool) (store.Store, error) {
	if !f.machine {
		return repair.Open(f.config(path, mend))
	}
	s, err := memstore.Open(path)
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (f *storeFolder) config(path string, mend bool) rocks.MenderConfig {
	return rocks.MenderConfig{Dir: path, MemoryBudget: f.file.RocksDBBytes, Off: !mend, Logger: f.log, Counts: f.repairs, Pool: f.pool}
}

// openClone opens a store that rocks.Mender's Clone has just made, and keeps it for the first run.
func (f *storeFolder) openClone() (store.Store, error) {
	c := f.config(f.path, f.file.Repair)
	c.Cloned = true
	s, err := repair.Open(c)
	if err == nil {
		s.Upgrade() // as its origin has been
		f.opened = s
	}
	return s, err
}

// closeUnused closes a clone that no run has taken over.
func (f *storeFolder) closeUnused() error {
	s := f.opened
	if f.opened = nil; s == nil {
		return nil
	}
	return s.Close()
}

// adoptMachine gives a folder to a custom state machine, unless RocksDB has served from it.
func (f *storeFolder) adoptMachine() error {
	unused := storeFolder{path: filepath.Join(filepath.Dir(f.path), rocksDir), file: f.file, logs: f.logs}
	if !durable.Exists(unused.path) {
		return nil
	}
	at, err := unused.inspect(unused.path)
	if err != nil {
		return err
	}
	for _, p := range at.Positions() {
		if p.Index > 0 {
			return fmt.Errorf("%s holds data; a custom state machine needs a cluster of its own", unused.path)
		}
	}
	if err := f.create(); err != nil {
		return err
	}
	return os.RemoveAll(unused.path)
}

// inspect returns how far a closed store has come.
func (f *storeFolder) inspect(path string) (*state.Progress, error) {
	s, err := f.openAt(path, false)
	if err != nil {
		return nil, err
	}
	at, err := state.ReadProgress(s, f.logs)
	return &at, errors.Join(err, s.Close())
}

func createRocksDB(dir string) error { return rocksdb.Create(rocks.Config{Dir: dir}) }

func (f *storeFolder) create() error {
	if f.witness {
		return f.createRecord()
	}
	fresh, create := f.path+creatingSuffix, createRocksDB
	if f.machine {
		create = memstore.Create
	}
	if err := os.RemoveAll(fresh); err != nil {
		return err
	}
	if err := create(fresh); err != nil {
		return err
	}
	return f.rename(fresh, f.path)
}

// replaceWithEmpty puts an empty store in place of one that is missing or will not open.
func (f *storeFolder) replaceWithEmpty(cause error) error {
	f.keepsDamaged = true
	kept := "nothing"
	if durable.Exists(f.path) {
		kept = fmt.Sprintf("%s%s%016x", f.path, damagedSuffix, wire.Random())
		if err := f.rename(f.path, kept); err != nil {
			return errors.Join(cause, err)
		}
	}
	f.log.Error("rebuilding the store", "cause", cause, "kept", kept)
	return f.create()
}

// install switches to the checkpoint that has arrived. One rename moves every
// log's applied index; a crash before it leaves the old store.
func (f *storeFolder) install() error {
	replaced := f.path + replacedSuffix
	if err := os.RemoveAll(replaced); err != nil {
		return err
	}
	if err := f.rename(f.path, replaced); err != nil && !durable.Exists(f.record) { // a witness has none
		return err
	}
	return f.rename(f.incoming(), f.path)
}

func (f *storeFolder) removeDamaged() error {
	f.keepsDamaged = false
	return f.removeSiblings(damagedSuffix)
}
