package dbfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"maps"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/lease"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/front/plugin/uri"
	"github.com/eyewall-io/eyewall/internal/front/plugin/walfs"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// ErrNoDatabase says that a name is not in use.
var ErrNoDatabase = errors.New("no such database")

// Summary describes a database in the cluster, in either mode of the plugin.
type Summary struct {
	Name string
	catalog.Catalog
	// Bytes is the size of its files. Held is that of deleted ones, which wait for a reader or a writer.
	Bytes, Held uint64
	// Err says why the catalog could not be understood.
	Err error
}

func adminRemote(ctx context.Context, c *client.Client, name string) (*remote, error) {
	if !streamfile.ValidName(name) {
		return nil, fmt.Errorf("%w: a database's name has 1 to 128 letters, digits, dots, dashes and underscores", client.ErrInvalid)
	}
	return newRemote(ctx, name, 1, c, c), nil
}

// Databases yields the databases in order of their names.
func Databases(ctx context.Context, c *client.Client) iter.Seq2[Summary, error] {
	return func(yield func(Summary, error) bool) {
		for info, err := range c.Streams(ctx, streamfile.Prefix) {
			if err != nil {
				yield(Summary{}, err)
				return
			}
			r, err := adminRemote(ctx, c, strings.TrimPrefix(info.Name, streamfile.Prefix))
			if err != nil {
				continue // a file, not a catalog
			}
			if s, err := r.summarize(); !yield(s, err) || err != nil {
				return
			}
		}
	}
}

func (r *remote) summarize() (s Summary, err error) {
	s.Name = r.name
	if s.Catalog, err = r.load(); errors.Is(err, host.ErrDamaged) || errors.Is(err, host.ErrNewerFormat) {
		s.Catalog, s.Err = catalog.Catalog{}, err
	} else if err != nil {
		return s, err
	}
	streams, err := r.streams()
	listed := s.IDs()
	for id, size := range streams {
		if listed[id] {
			s.Bytes += size
		} else if !lease.IsLease(id) {
			s.Held += size
		}
	}
	return s, err
}

// Delete removes a database from the cluster, and fences its writer.
func Delete(ctx context.Context, c *client.Client, name string) error {
	r, err := adminRemote(ctx, c, name)
	if err != nil {
		return err
	}
	if _, err := r.catalog().Info(ctx); errors.Is(err, client.ErrNoStream) {
		return ErrNoDatabase
	}
	// A catalog that cannot be read is refused before it is fenced.
	if _, err := r.load(); err != nil {
		return err
	}
	log, err := catalog.Lock(ctx, r.catalog())
	if err != nil {
		return err
	}
	// Or the writer could go on until its WAL is dropped, which a kill would put off.
	for _, f := range log.Files {
		if f.Open {
			if _, err := r.stream(f).Fence(ctx); err != nil {
				return err
			}
		}
	}
	return r.destroy(log)
}

// Export writes a database into a new or empty folder, as plain RocksDB files. The database may be in
// use: the copy has every write that was synced before the call. CURRENT comes last, so a copy that
// was cut short does not open.
//
// A file whose stream is gone is left out, and named in the error, since the rest may be all there is.
func Export(ctx context.Context, c *client.Client, name, dir string) (files int, bytes uint64, err error) {
	r, err := adminRemote(ctx, c, name)
	if err != nil {
		return 0, 0, err
	}
	if names, err := localNames(dir); err != nil || len(names) > 0 {
		return 0, 0, cmp.Or(err, fmt.Errorf("%s is not empty: %w", dir, fs.ErrExist))
	}
	v := newView(r)
	defer v.release()
	switch _, err := v.refresh(); {
	case err != nil:
		return 0, 0, err
	case len(v.Files) == 0:
		return 0, 0, ErrNoDatabase
	case v.WALOnly:
		return 0, 0, fmt.Errorf("%w: it keeps only its WAL in the cluster, and its tables in its own folder", client.ErrInvalid)
	}
	defer keepClaim(ctx, v)()

	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(v.Files)), func(key string) bool { return key == currentName })
	var missing error
	if v.Repairing {
		missing = fmt.Errorf("the copy has no CURRENT: %w", errRepairing)
	} else if _, ok := v.Files[currentName]; ok {
		keys = append(keys, currentName)
	}
	for _, key := range keys {
		path := filepath.Join(dir, exportedName(key))
		switch err := r.export(v.Files[key], v.limit(v.Files[key].ID), path); {
		case errors.Is(err, errGone):
			missing = errors.Join(missing, err)
		case err != nil:
			return files, bytes, err
		default:
			info, err := os.Stat(path)
			if err != nil {
				return files, bytes, err
			}
			files, bytes = files+1, bytes+uint64(info.Size())
		}
	}
	return files, bytes, missing
}

// keepClaim renews a view's lease until stop is called.
func keepClaim(ctx context.Context, v *view) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for wait.For(ctx, upkeepEvery) {
			_ = v.claim(slices.Values([]string(nil))) // a read fails if this matters
		}
	})
	return func() {
		cancel()
		renewing.Wait()
	}
}

// exportedName gathers wal_dir and db_paths into the one folder. RocksDB numbers all files in one series.
func exportedName(key string) string {
	if dir := filepath.Dir(key); catalog.Parent(dir) != dir {
		return filepath.Join(filepath.Base(dir), filepath.Base(key))
	}
	return filepath.Base(key)
}

var walDirOption = regexp.MustCompile(`(?m)^(\s*wal_dir=).*$`)

func (r *remote) export(f catalog.File, limit uint64, path string) error {
	contents := io.LimitReader(r.cursor(f), int64(min(limit, math.MaxInt64)))
	if strings.HasPrefix(filepath.Base(path), "OPTIONS-") {
		// A tool that loads the options must not look for the WAL in its old place.
		text, err := io.ReadAll(contents)
		if err != nil {
			return r.explain(f, err)
		}
		contents = strings.NewReader(walDirOption.ReplaceAllString(string(text), "$1"))
	}
	return r.download(f, contents, path)
}

// Flatten makes a plain database in a new temporary folder from one that uses the plugin, in either
// mode, with the given cluster. If it names a folder, the caller removes that, even after an error.
// It names none, and does nothing, if dir does not use the plugin.
func Flatten(ctx context.Context, c *client.Client, u uri.URI, dir string) (flat string, err error) {
	f, err := inspect(dir)
	if err != nil || f.kind == empty || f.kind == plain {
		return "", err
	}
	if u.Name = f.guard.Name; f.guard.Cluster != u.ClusterID() {
		return "", fmt.Errorf("%s keeps files in Eyewall cluster %s, which is not this one; take a checkpoint through the plugin, and use that", dir, f.guard.Cluster)
	}
	if flat, err = os.MkdirTemp("", "eyewall-import-"); err != nil {
		return "", err
	}
	if f.kind == walOnly {
		return flat, walfs.Flatten(u, dir, flat)
	}
	_, _, err = Export(ctx, c, u.Name, flat)
	return flat, err
}
