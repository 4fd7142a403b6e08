package dbfs

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
)

// access is why RocksDB names a path.
type access int

const (
	lookingUp access = iota
	// browsing is a listing, or a look for CURRENT. Programs do that to find a database's options.
	browsing
	// opening is a read of CURRENT.
	opening
	deleting
)

// place is a file or a folder that the cluster keeps.
type place struct {
	root, key string
	catalog   *catalog.Catalog
	// owner is nil if the place is only for reading.
	owner *owner
}

// maxRoots bounds the folders that readers are remembered to have used.
const maxRoots = 16

// roots is the folders that stand for the database, for readers.
//
// RocksDB never says which folder a reader's database is in, and on a new host that is empty. So an
// empty folder counts once CURRENT is read in it, or for the time being when it is browsed.
type roots struct {
	opened  []string
	browsed string
	// local says that a plain database is being opened, whose folders must not be taken for ours.
	local bool
	// deleted has the files that were to be deleted without the lock. See detach.
	deleted map[string]bool
}

func (r *roots) all() []string {
	if r.browsed != "" {
		return append(slices.Clone(r.opened), r.browsed)
	}
	return r.opened
}

func (r *roots) forget(root string) {
	if r.opened = slices.DeleteFunc(r.opened, func(other string) bool { return other == root }); r.browsed == root {
		r.browsed = ""
	}
}

func (r *roots) lock(root string) {
	r.forget(root)
	r.browsed, r.local, r.deleted = "", false, nil
}

func (r *roots) open(root string) {
	r.lock(root)
	r.opened = append(r.opened[max(len(r.opened)+1-maxRoots, 0):], root)
}

// inBackup recognizes the folders that BackupEngine lists, which are empty at first.
func inBackup(dir string) bool {
	return slices.Contains([]string{"meta", "private", "shared", "shared_checksum"}, filepath.Base(dir)) || filepath.Base(filepath.Dir(dir)) == "private"
}

// locateFile returns paths.ErrLocal unless the cluster keeps the path. The file need not exist.
func (s *FS) locateFile(path string, why access) (place, error) {
	if !paths.IsFileName(filepath.Base(path)) {
		return place{}, paths.ErrLocal
	}
	dir, name, err := paths.Split(path)
	if err != nil {
		return place{}, err
	}
	p, err := s.locateDir(dir, why)
	p.key = filepath.Join(p.key, name)
	return p, err
}

// find is locateFile for a file that must exist.
func (s *FS) find(path string, why access) (place, catalog.File, error) {
	p, err := s.locateFile(path, why)
	if err != nil {
		return p, catalog.File{}, err
	}
	f, ok := p.catalog.Files[p.key]
	switch {
	case p.key == currentName && why != deleting && p.catalog.Repairing && (p.owner == nil || !p.owner.repairing):
		return p, f, errRepairing
	case !ok && p.owner == nil && why == lookingUp && s.view.overtaken(p.key):
		return p, f, errOvertaken
	case !ok:
		return p, f, ErrAbsent
	}
	return p, f, nil
}

func (s *FS) locateDir(dir string, why access) (place, error) {
	if s.locked != "" {
		// An open or a repair starts in the database's own folder. DestroyDB may start with the archive.
		if err := s.own(why == deleting || why == browsing && filepath.Base(dir) == "archive"); err != nil {
			return place{}, err
		}
		if o, key := s.owner, paths.Key(s.locked, dir); o.log.Keeps(key) {
			return place{root: o.root, key: key, catalog: &o.log.Catalog, owner: o}, nil
		}
	}
	for _, root := range s.roots.all() {
		if key := paths.Key(root, dir); s.view.Keeps(key) && (why == lookingUp || why == deleting || catalog.Parent(key) != ".") {
			return s.viewed(root, key, false)
		}
	}
	return s.probe(dir, why)
}

// viewed returns a place in the reader's view.
func (s *FS) viewed(root, key string, refresh bool) (place, error) {
	if refresh || !s.view.valid {
		if err := s.refreshView(); err != nil {
			return place{}, err
		}
	}
	s.view.usedAt = time.Now()
	return place{root: root, key: key, catalog: &s.view.Catalog}, nil
}

// probe looks at what a folder holds, to tell whether it stands for the database.
func (s *FS) probe(dir string, why access) (place, error) {
	root := catalog.Parent(dir)
	known := slices.Contains(s.roots.all(), root)
	guess := why == opening || why == browsing && s.locked == "" && !s.roots.local && !inBackup(root)
	if !known && !guess && !hasGuard(root) {
		return place{}, paths.ErrLocal
	}
	f, err := inspect(root)
	if err != nil {
		return place{}, err
	}
	if f.kind == plain || f.kind == walOnly {
		s.roots.forget(root)
		s.roots.local = s.roots.local || why == opening
		return place{}, paths.ErrLocal
	}
	if f.kind == empty && !known {
		// A name that is not in use should get no lease.
		c, err := s.remote.load()
		if err != nil || len(c.Files) == 0 || c.WALOnly && why != opening {
			return place{}, cmp.Or(err, paths.ErrLocal)
		}
		if why != opening {
			root = rootOf(root, &c.Head)
		}
	}
	// Listed first, since a writer in the same folder may add copies that the view does not know.
	var copies []string
	if why == opening && !slices.Contains(s.roots.opened, root) {
		copies = cache.List(root)
	}
	p, err := s.viewed(root, paths.Key(root, dir), why == opening || !s.view.frozen)
	if err == nil {
		err = cmp.Or(checkGuard(&s.uri, &f, p.catalog), checkServable(&s.uri, &f, p.catalog))
	}
	switch {
	case err != nil:
		return place{}, err
	case f.unswitched(p.catalog) && why != opening:
		return place{}, paths.ErrLocal
	case f.unswitched(p.catalog):
		return place{}, fmt.Errorf("%s has begun to move to the cluster; open it for writing to finish, or with leave=true to stay", root)
	case why == opening:
		s.roots.open(root)
		s.view.freeze()
		s.readErr = nil
		prune(root, copies, p.catalog)
	case !known:
		s.roots.browsed = root
	}
	return p, nil
}

// rootOf returns the database's folder, given one that may be its wal_dir. For a wal_dir
// outside it that is unknown, and any other folder will do.
func rootOf(dir string, head *catalog.Head) string {
	for _, kept := range head.Dirs {
		if dir == kept {
			return filepath.Join(dir, cache.Folder)
		}
		if root, ok := strings.CutSuffix(dir, "/"+kept); ok {
			return root
		}
	}
	return dir
}
