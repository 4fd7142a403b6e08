package dbfs

import (
	"errors"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/lease"
)

const (
	// A view that an open is using stays as it is until it has not been used for idleAfter, or for
	// maxAge in all, since the cluster keeps every file that it might need.
	idleAfter = 5 * time.Second
	maxAge    = 10 * time.Minute
)

// view is the database as it was at one moment, for a reader. FS.mu guards it.
//
// RocksDB reads the MANIFEST, then the tables, then the list of WAL files. Were it to see a later list,
// a flush in between would leave writes in neither. So the view moves when CURRENT is read, which
// starts each open and each catching up, and then holds still.
type view struct {
	remote *remote
	lease  *lease.Lease
	catalog.Catalog
	// manifests has the sizes of the MANIFEST files that were growing, by id.
	manifests map[string]uint64
	// valid says that the last refresh succeeded, and frozen that an open has begun with it.
	valid, frozen       bool
	refreshedAt, usedAt time.Time
	// wals are the WAL files that the last open began with, and unread says that it has yet to open any.
	wals   []string
	unread bool
	// passes counts the opens.
	passes uint64
}

var errOvertaken = errors.New("the writer has deleted this WAL file while the open stood still; try again")

// freeze begins an open.
func (v *view) freeze() {
	v.frozen, v.unread = true, true
	v.passes++
	v.wals = slices.DeleteFunc(v.In(v.WALDir), func(key string) bool { return !catalog.IsWAL(key) })
}

// overtaken reports whether the last open needs a WAL file that the view has since lost. Nothing says
// when an open has ended, so one that stalls looks idle, and the view moves under it.
func (v *view) overtaken(key string) bool {
	_, listed := v.Files[key]
	return !listed && slices.Contains(v.wals, key)
}

// list returns the keys in a folder. An open that has been overtaken is shown the WAL files that it
// needs, so that it fails on them.
func (v *view) list(dir string) []string {
	keys := slices.DeleteFunc(v.In(dir), isTrash)
	if v.unread && dir == v.WALDir {
		keys = append(keys, slices.DeleteFunc(slices.Clone(v.wals), func(key string) bool { return !v.overtaken(key) })...)
	}
	return keys
}

func newView(r *remote) *view { return &view{remote: r, lease: lease.New(r.client, r.name)} }

// refresh moves the view to the present, and returns the ids of the files that it has lost.
func (v *view) refresh() (lost map[string]bool, err error) {
	lost, v.valid, v.frozen = v.IDs(), false, false
	if err := v.lease.Renew(v.remote.ctx); err != nil {
		return nil, err
	}
	// The sizes belong to the catalog only if it was the same before and after.
	const attempts = 64
	for attempt := 0; !v.valid; attempt++ {
		database, changed := v.Database, v.Changed
		if attempt == attempts {
			return nil, errors.New("the database's files change too quickly to be read")
		}
		if err := v.measureManifests(); err != nil && !errors.Is(err, errGone) {
			return nil, err
		}
		if err := v.Refresh(v.remote.ctx, v.remote.catalog()); err != nil {
			return nil, err
		}
		v.valid = v.Database == database && v.Changed == changed
	}
	for _, f := range v.Files {
		delete(lost, f.ID)
	}
	v.refreshedAt = time.Now()
	return lost, nil
}

func (v *view) measureManifests() error {
	v.manifests = map[string]uint64{}
	for key, f := range v.Files {
		if f.Open && isManifest(key) {
			f, err := v.remote.measure(f)
			if err != nil {
				return err
			}
			v.manifests[f.ID] = f.Size
		}
	}
	return nil
}

// limit returns how much of a file belongs to the view.
func (v *view) limit(id string) uint64 {
	if size, ok := v.manifests[id]; ok {
		return size
	}
	return math.MaxUint64
}

func (v *view) idle() bool {
	return time.Since(v.usedAt) > idleAfter || time.Since(v.refreshedAt) > maxAge
}

// claim tells the writer what the view and the open files need.
func (v *view) claim(open iter.Seq[string]) error {
	if !v.valid {
		return v.lease.Renew(v.remote.ctx)
	}
	listed := v.IDs()
	return v.lease.Publish(v.remote.ctx, v.Next, slices.DeleteFunc(slices.Sorted(open), func(id string) bool { return listed[id] }))
}

func (v *view) release() {
	v.lease.Release(v.remote.ctx)
	v.valid, v.frozen = false, false
}
