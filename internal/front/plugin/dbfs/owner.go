package dbfs

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"unicode/utf8"

	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/lease"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
)

// owner is the right to change the database's files, until someone else takes it. FS.mu guards it.
type owner struct {
	remote *remote
	root   string
	log    *catalog.Log
	// writers has the files that are open for appending, by id.
	writers map[string]*Writer
	// garbage has the streams that the catalog has lost, and the offsets of the records that removed them.
	garbage map[string]uint64
	// named are the folders that RocksDB has said that it uses, and that the catalog does not keep yet.
	named []string

	// recovered is set by the first new WAL file, which RocksDB creates after it has read the old ones.
	recovered bool
	// opened says that RocksDB has read or made a file, and deleted that it has removed one. DestroyDB does only the second.
	opened, deleted bool
	// repairing says that RocksDB is RepairDB.
	repairing bool
	// mayDestroy says that this folder was the last to write. A standby that clears its own folder
	// with DestroyDB must not take the primary's database with it.
	mayDestroy bool
	// wrote says that a file has been appended to since the catalog last noted the time.
	wrote atomic.Bool
}

func newOwner(r *remote, root string, log *catalog.Log) *owner {
	return &owner{remote: r, root: root, log: log, writers: map[string]*Writer{}, garbage: map[string]uint64{}}
}

// inherit takes as garbage the streams, from before the fence, that the catalog does not list.
func (o *owner) inherit(streams map[string]uint64) {
	listed := o.log.IDs()
	for id := range streams {
		if !listed[id] && !lease.IsLease(id) {
			o.garbage[id] = o.log.Next - 1
		}
	}
}

// commit makes a change, and takes the files that it removes or replaces as garbage.
func (o *owner) commit(change catalog.Change) error {
	lost := map[string]bool{}
	for _, key := range slices.AppendSeq(slices.Clone(change.Remove), maps.Keys(change.Put)) {
		if f, ok := o.log.Files[key]; ok {
			lost[f.ID] = true
		}
	}
	for _, f := range change.Put {
		delete(lost, f.ID)
	}
	if err := o.log.Commit(o.remote.ctx, change); err != nil {
		return err
	}
	for id := range lost {
		o.garbage[id] = o.log.Changed
		cache.Remove(o.root, id)
	}
	return nil
}

func (o *owner) put(key string, f catalog.File) error {
	return o.commit(catalog.Change{Put: map[string]catalog.File{key: f}})
}

// keep has the cluster keep one more folder, with the files that are in it now.
func (o *owner) keep(dir string) error {
	if o.log.Keeps(dir) {
		return nil
	}
	if !utf8.ValidString(dir) {
		return fmt.Errorf("the path %q is not UTF-8", dir)
	}
	files, err := o.remote.uploadDirs(o.root, dir)
	if err != nil {
		return err
	}
	head := o.log.Head
	head.Dirs = append(slices.Clone(head.Dirs), dir)
	if err := o.commit(catalog.Change{Head: &head, Put: files}); err != nil {
		return err
	}
	return removeLocal(o.root, slices.Collect(maps.Keys(files)))
}

// beginWAL precedes the first new WAL file. By then RocksDB has named all of its folders, and
// has yet to record that the old WAL files are done with.
func (o *owner) beginWAL(dir string) error {
	if o.log.Repairing {
		o.log.Fail(errRepairing) // best_efforts_recovery gets this far without CURRENT
		return errRepairing
	}
	if old := o.log.WALDir; dir != old {
		for key, f := range o.log.Files {
			if filepath.Dir(key) == old && catalog.IsWAL(key) && f.Size > 0 {
				return fmt.Errorf("wal_dir has changed from %q to %q, so %s was not recovered; open the database with the old one and flush it first", old, dir, key)
			}
		}
	}
	for _, named := range o.named {
		if err := o.keep(named); err != nil {
			return err
		}
	}
	if head := o.log.Head; head.WALDir != dir || head.Move != "" {
		head.WALDir, head.Move = dir, ""
		if err := o.commit(catalog.Change{Head: &head}); err != nil {
			return err
		}
	}
	o.recovered = true
	return nil
}

var errForeignDestroy = errors.New("the database was last written from another folder, and only that one can destroy it")

// admitDelete precedes the removal of a file.
func (o *owner) admitDelete() error {
	if !o.opened && !o.mayDestroy {
		return errForeignDestroy
	}
	o.deleted = true
	return nil
}

// failRead keeps an open or a repair that could not read everything from making any change.
func (o *owner) failRead(err error) {
	// A table that is gone for good is what a repair is for.
	if !o.recovered && (!o.repairing || !errors.Is(err, errGone)) {
		o.log.Fail(fmt.Errorf("a file could not be read, so no more changes are made: %w", err))
	}
}

// failWrite stops the owner, since nobody knows how a WAL or a MANIFEST now ends. RocksDB can recover
// from the other failures, but RepairDB ignores them, and would set aside a WAL whose table was not written.
func (o *owner) failWrite(err error, recoverable bool) {
	if !recoverable || o.repairing {
		o.log.Fail(err)
	}
}

// RepairDB starts with an empty MANIFEST and ignores most errors. If it stops short, an open would take
// the tables that it has not listed for garbage.
var errRepairing = errors.New("a repair of the database has not finished; run RepairDB again")

// beginRepair marks the database until the repair has ended well.
func (o *owner) beginRepair() error {
	o.repairing = true
	if head := o.log.Head; !head.Repairing {
		head.Repairing = true
		return o.commit(catalog.Change{Head: &head})
	}
	return nil
}

func isTrash(key string) bool { return filepath.Ext(key) == ".trash" }

func isManifest(key string) bool { return strings.HasPrefix(key, "MANIFEST-") }

// destroyed reports whether DestroyDB has run. It passes over trash, and what RepairDB has set aside.
func (o *owner) destroyed() bool {
	for key := range o.log.Files {
		if !isTrash(key) && filepath.Base(filepath.Dir(key)) != "lost" {
			return false
		}
	}
	return o.deleted && !o.opened
}

// release ends the ownership.
func (o *owner) release() error {
	switch {
	case o.log.Err() != nil && o.repairing:
		return fmt.Errorf("%w: %w", errRepairing, o.log.Err())
	case o.log.Err() != nil:
		return nil
	case len(o.log.Files) == 0 || o.destroyed():
		if err := o.remote.destroy(o.log); err != nil {
			return err
		}
		f := folder{root: o.root}
		return errors.Join(f.removeCache(), f.setCurrent(nil))
	}
	if o.wrote.Swap(false) {
		o.log.Touch(o.remote.ctx)
	}
	head := o.log.Head
	if !o.opened && !o.mayDestroy && head.Move == "" {
		head.Writer.Tenure = streamfile.NewID() // a refused DestroyDB must not earn the next one its right
	}
	head.Writer.Closed, head.Repairing = true, head.Repairing && !o.repairing
	if err := o.commit(catalog.Change{Head: &head}); err != nil && o.repairing {
		return fmt.Errorf("%w: %w", errRepairing, err)
	}
	return nil // that the writer has closed is only shown
}
