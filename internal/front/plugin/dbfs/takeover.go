package dbfs

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/front/plugin/uri"
)

// plan is what an open for writing does with a folder.
type plan int

const (
	// attach uses the folder as a cache of the cluster's database.
	attach plan = iota
	// moveIn copies the folder's database to the cluster.
	moveIn
	// stayLocal leaves the folder's database as it is.
	stayLocal
	// finishLeaving frees the name of a database that this folder has taken out.
	finishLeaving
)

// takeover is one attempt to become a database's owner. Each step leaves a state from which the
// next attempt, with or without leave=true, can go on.
type takeover struct {
	uri    *uri.URI
	remote *remote
	folder folder
	// destroying says that RocksDB has begun by deleting a file, as only DestroyDB does.
	destroying bool
	// walDir is where the database kept its WAL, if that was in the cluster until now.
	walDir string
	// sameFolder says that this folder has made the latest copies of files on a local disk.
	sameFolder bool
	// replaces says that the folder's own files are known to supersede the cluster's.
	replaces bool
}

// run returns paths.ErrLocal if the database is to be used from the local disk.
func (t *takeover) run(root string) (*owner, error) {
	var err error
	if t.folder, err = inspect(root); err != nil {
		return nil, err
	}
	if t.folder.kind == walOnly {
		if err := t.leaveWALOnly(); err != nil {
			return nil, err
		}
	}
	if t.folder.kind == plain && t.destroying {
		return nil, paths.ErrLocal
	}
	// An open that will be refused must not fence the rightful writer, so the plan is made twice.
	c, err := t.remote.load()
	if err != nil {
		return nil, err
	}
	p, err := t.plan(&c)
	if err != nil {
		return nil, err
	}
	// The record of a switch that timed out can land until the catalog is fenced, which another database's has been.
	if mayLand := len(c.Files) == 0 || t.replaces; p == stayLocal && (!t.folder.unswitched(&c) || !mayLand) {
		return nil, cmp.Or(t.undoSwitch(&c), paths.ErrLocal)
	}
	// A stream that predates the fence, and is not in the catalog then, never will be.
	streams, err := t.remote.streams()
	if err != nil {
		return nil, err
	}
	log, err := catalog.Lock(t.remote.ctx, t.remote.catalog())
	if err != nil {
		return nil, err
	}
	closed, err := t.remote.closeFiles(&log.Catalog)
	if err != nil {
		return nil, err
	}
	if p, err = t.plan(&log.Catalog); err != nil {
		return nil, err
	}
	if err := t.undoSwitch(&log.Catalog); err != nil {
		return nil, err
	}
	o := newOwner(t.remote, root, log)
	t.sameFolder = p != attach || t.folder.wroteLast(&log.Catalog)
	o.mayDestroy = t.sameFolder
	switch p {
	case attach:
		err = t.attach(log, closed)
	case moveIn:
		err = t.moveIn(log)
	case stayLocal:
		if len(log.Files) == 0 {
			err = t.remote.destroy(log) // what the switch had uploaded
		}
		return nil, cmp.Or(err, paths.ErrLocal)
	case finishLeaving:
		return nil, cmp.Or(t.freeName(log), paths.ErrLocal)
	}
	if err != nil {
		return nil, err
	}
	if t.uri.Leave {
		return nil, cmp.Or(t.moveOut(log), paths.ErrLocal)
	}
	o.inherit(streams)
	return o, nil
}

func (t *takeover) undoSwitch(c *catalog.Catalog) error {
	if !t.folder.unswitched(c) {
		return nil
	}
	t.folder.kind = plain
	return t.folder.setCurrent(t.folder.guard.Current)
}

// plan changes nothing.
func (t *takeover) plan(c *catalog.Catalog) (plan, error) {
	f := &t.folder
	if err := checkGuard(t.uri, f, c); err != nil {
		return 0, err
	}
	if f.kind == plain || f.unswitched(c) {
		if p, decided, err := t.planPlain(c); decided || err != nil {
			return p, err
		}
	}
	switch {
	case t.uri.Leave && f.kind == empty && len(c.Files) == 0:
		return stayLocal, nil
	case t.destroying && !f.wroteLast(c):
		return 0, errForeignDestroy
	case t.uri.Leave && c.Repairing:
		return 0, errRepairing
	}
	return attach, checkServable(t.uri, f, c)
}

// planPlain is undecided for a folder that has only what an abandoned restore left in it.
func (t *takeover) planPlain(c *catalog.Catalog) (p plan, decided bool, err error) {
	f := &t.folder
	if f.supersedes != "" {
		fingerprint, err := t.remote.fingerprint(c)
		if err != nil {
			return 0, true, err
		}
		names, err := localFiles(f.root)
		if err != nil {
			return 0, true, err
		}
		if len(c.Files) > 0 && !c.WALOnly && !slices.ContainsFunc(names, func(name string) bool { return !catalog.IsWAL(name) }) {
			return 0, false, nil
		}
		t.replaces = fingerprint == f.supersedes && slices.Contains(names, currentName)
	}
	switch {
	case t.uri.Leave && t.replaces && (c.Move == catalog.MovingOut || c.WALOnly):
		return finishLeaving, true, nil
	case t.uri.Leave:
		return stayLocal, true, nil
	case t.replaces || len(c.Files) == 0:
		return moveIn, true, nil
	}
	return 0, true, fmt.Errorf("%s holds a database of its own, and the name %q belongs to another; "+
		"to open the cluster's, use an empty folder, and to move this one in, choose another name", f.root, t.uri.Name)
}

// checkGuard catches a mistyped URI, which would otherwise start an empty database.
func checkGuard(u *uri.URI, f *folder, c *catalog.Catalog) error {
	const advice = "correct the URI, or use an empty folder"
	switch g := &f.guard; {
	case f.kind != cached:
	case g.Name != u.Name:
		return fmt.Errorf("%s is a cache of the database %q, not of %q; %s", f.root, g.Name, u.Name, advice)
	case g.Cluster != u.ClusterID() && g.Database != c.Database: // a restored cluster has a new id
		return fmt.Errorf("%s is a cache of a database in cluster %s, which %s, cluster %s, does not have; %s",
			f.root, g.Cluster, u.ClusterFile, u.ClusterID(), advice)
	}
	return nil
}

// checkServable refuses a database of which another folder may have more than the cluster does.
func checkServable(u *uri.URI, f *folder, c *catalog.Catalog) error {
	switch {
	case c.WALOnly && len(c.Files) > 0:
		return fmt.Errorf("the database %q keeps only its WAL in the cluster; to switch it, open its own folder with files=all", u.Name)
	case c.Move == "" || f.hasTenure(c):
		return nil
	}
	return fmt.Errorf("the database %q has begun to move %s, at %s on %s; open it there to finish. If that folder is lost, `eyewall rocksdb export` gives what the cluster has",
		u.Name, c.Move, c.Writer.Folder, c.Writer.Host)
}

func (t *takeover) guardFor(database string) guard {
	return guard{Version: catalog.Version, Cluster: t.uri.ClusterID(), Name: t.uri.Name, Database: database, Tenure: streamfile.NewID()}
}

func (t *takeover) writer(tenure string) catalog.Writer {
	return catalog.Writer{Host: hostname(), PID: os.Getpid(), Folder: t.folder.root, Tenure: tenure}
}

// attach records this folder as the writer's, and the last writer's files as closed.
func (t *takeover) attach(log *catalog.Log, closed map[string]catalog.File) error {
	f, g := &t.folder, t.guardFor(log.Database)
	if f.hasTenure(&log.Catalog) {
		g.Previous = log.Writer.Tenure
	}
	if len(log.Files) == 0 {
		g.Database = streamfile.NewID()
	}
	if err := f.setGuard(g); err != nil {
		return err
	}
	head := log.Head
	if head.Writer = t.writer(g.Tenure); head.Move == catalog.MovingOut {
		head.Move = "" // the guard was never lifted, so the copies were never used
	}
	var err error
	if len(log.Files) == 0 {
		err = log.Replace(t.remote.ctx, g.Database, catalog.Head{Writer: head.Writer}, nil)
	} else {
		// RocksDB empties its trash before it takes the lock, when nothing can be deleted.
		trash := slices.DeleteFunc(slices.Collect(maps.Keys(log.Files)), func(key string) bool { return !isTrash(key) })
		err = log.Commit(t.remote.ctx, catalog.Change{Head: &head, Remove: trash, Put: closed})
	}
	if err != nil {
		return err
	}
	return t.tidy(&log.Catalog)
}

// tidy removes what a guarded folder has no use for.
func (t *takeover) tidy(c *catalog.Catalog) error {
	root := t.folder.root
	prune(root, cache.List(root), c)
	keys, err := localKeys(root, append([]string{"."}, c.Dirs...)...)
	if err != nil {
		return err
	}
	// On this host a folder outside may be another database's, so only plain copies of ours go.
	keys = slices.DeleteFunc(keys, func(key string) bool { return filepath.IsAbs(key) && (c.Files[key].ID == "" || !t.sameFolder) })
	if err := removeLocal(root, keys); err != nil {
		return err
	}
	return t.folder.supersede("")
}
