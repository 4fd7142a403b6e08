package dbfs

import (
	"fmt"
	"io"
	"path/filepath"
	"unicode/utf8"

	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/front/plugin/walfs"
)

// leaveWALOnly makes a plain folder of one that keeps only its WAL in the cluster.
func (t *takeover) leaveWALOnly() (err error) {
	c, err := t.remote.load()
	if err != nil {
		return err
	}
	// After a crash between lifting that mode's guard and freeing the name, the note says that the name is ours.
	ready := func() error { return t.folder.supersede(c.Database) }
	if t.walDir, err = walfs.Release(*t.uri, t.folder.root, ready); err != nil {
		return err
	}
	if err := t.folder.supersede(""); err != nil {
		return err
	}
	t.folder, err = inspect(t.folder.root)
	return err
}

// uploadDirs copies the local files in some of a database's folders to new streams.
func (r *remote) uploadDirs(root string, dirs ...string) (map[string]catalog.File, error) {
	keys, err := localKeys(root, dirs...)
	if err != nil {
		return nil, err
	}
	files := map[string]catalog.File{}
	for _, key := range keys {
		if !utf8.ValidString(key) {
			return nil, fmt.Errorf("the path %q is not UTF-8", key)
		}
		if files[key], err = r.putLocal(root, key, paths.Path(root, key)); err != nil {
			return nil, err
		}
	}
	return files, nil
}

// moveIn switches a plain folder. Its files count until the one record that lists them all, and are
// removed only after it.
//
// RocksDB has yet to say whether it keeps files in other folders, so the database stays tied to this
// one until the open gets that far. See owner.beginWAL.
func (t *takeover) moveIn(log *catalog.Log) error {
	f, g := &t.folder, t.guardFor(streamfile.NewID())
	head := catalog.Head{Writer: t.writer(g.Tenure), Move: catalog.MovingIn, WALDir: t.walDir}
	if t.walDir != "" && !head.Keeps(t.walDir) {
		head.Dirs = []string{t.walDir}
	}
	files, err := t.remote.uploadDirs(f.root, append([]string{"."}, head.Dirs...)...)
	if err != nil {
		return err
	}
	switching := g
	if switching.Current, err = readSmall(filepath.Join(f.root, currentName)); err != nil {
		return err
	}
	switching.Switching = true
	if err := f.setGuard(switching); err != nil {
		return err
	}
	if err := log.Replace(t.remote.ctx, g.Database, head, files); err != nil {
		return err
	}
	if err := f.setGuard(g); err != nil {
		return err
	}
	return t.tidy(&log.Catalog)
}

// moveOut makes a plain folder of an attached one. CURRENT comes last, and only after the catalog has
// shut out every other folder: from then on this one can take writes that the cluster never sees.
func (t *takeover) moveOut(log *catalog.Log) error {
	f := &t.folder
	strays, err := localKeys(f.root, log.Dirs...)
	if err != nil {
		return err
	}
	if len(strays) > 0 {
		return fmt.Errorf("%s is in the way of the database's own files; move it away", paths.Path(f.root, strays[0]))
	}
	var current []byte
	for key, file := range log.Files {
		if key == currentName {
			current, err = io.ReadAll(io.LimitReader(t.remote.cursor(file), maxCurrent))
		} else {
			err = t.remote.download(file, t.remote.cursor(file), paths.Path(f.root, key))
			cache.Remove(f.root, file.ID) // so that the disk need not hold the database twice
		}
		if err != nil {
			return err
		}
	}
	head := log.Head
	head.Move = catalog.MovingOut
	if err := log.Commit(t.remote.ctx, catalog.Change{Head: &head}); err != nil {
		return err
	}
	fingerprint, err := t.remote.fingerprint(&log.Catalog)
	if err == nil {
		err = f.supersede(fingerprint)
	}
	if err == nil {
		err = f.setCurrent(current)
	}
	if err != nil {
		return err
	}
	return t.freeName(log)
}

func (t *takeover) freeName(log *catalog.Log) error {
	if err := t.remote.destroy(log); err != nil {
		return fmt.Errorf("the database is local now, but the cluster still has its old files: %w", err)
	}
	return t.folder.removeCache()
}

// destroy deletes a database and frees its name. It is gone from the first step on, and if a later
// one fails, the name's next owner finds the streams that are left.
func (r *remote) destroy(log *catalog.Log) error {
	streams, err := r.streams()
	if err != nil {
		return err
	}
	// This also proves that nobody has taken over, whose streams the list might have.
	if err := log.Replace(r.ctx, streamfile.NewID(), catalog.Head{}, nil); err != nil {
		return err
	}
	for id := range streams {
		if err := streamfile.Drop(r.ctx, r.client, r.name, id); err != nil {
			return err
		}
	}
	return log.Drop(r.ctx)
}

// detach makes a cache folder a plain one, for a restore from a backup, which clears the folder and
// fills it without taking RocksDB's lock. The cluster is not touched. The next open for writing replaces
// its database with the restored one, if this folder was the last to write and nothing has been written since.
// A restore into any other folder may be only to look at the backup.
//
// The WAL is copied out, less what the restore has already deleted, because a restore can keep it.
// A wal_dir outside the folder is left to the last writer.
func (r *remote) detach(root string, c *catalog.Catalog, deleted map[string]bool) error {
	f, err := inspect(root)
	if err != nil {
		return err
	}
	own := f.wroteLast(c)
	if own && len(c.Files) > 0 {
		fingerprint, err := r.fingerprint(c)
		if err == nil {
			err = f.supersede(fingerprint)
		}
		if err != nil {
			return err
		}
	}
	for key, file := range c.Files {
		if catalog.IsWAL(key) && !deleted[key] && (own || !filepath.IsAbs(key)) {
			if err := r.download(file, r.cursor(file), paths.Path(root, key)); err != nil {
				return err
			}
		}
	}
	prune(root, cache.List(root), new(catalog.Catalog))
	return f.setCurrent(nil)
}
