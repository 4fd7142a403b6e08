// Package catalog lists the files of a database that keeps them all in the cluster.
//
// The list lives in the stream rocksdb/NAME as a series of changes, one JSON record each. The
// stream's fence is the database's lock: whoever holds it is the one writer. Nothing here is safe for
// concurrent use.
//
// Replaying the records from the oldest that is kept must always give the whole list. So the writer
// puts every file again before it trims.
package catalog

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
)

// Version is in every record. Version 1 is the list of a database that keeps only its WAL in the
// cluster; its plugin reads the last record, and so refuses one of these.
const Version = 2

// File is one file. Its bytes are in the stream rocksdb/NAME/ID, and are only ever added to.
type File struct {
	ID string `json:"id"`
	// Open says that a writer may have appended beyond Size.
	Open bool `json:"open,omitempty"`
	// Blocks says that every record but the last holds cache.BlockSize bytes, so that an offset names its record.
	Blocks bool   `json:"blocks,omitempty"`
	Size   uint64 `json:"size"`
	// Modified is in Unix seconds.
	Modified int64 `json:"modified"`
}

// Writer is the process that last opened the database for writing.
type Writer struct {
	Host   string `json:"host"`
	PID    int    `json:"pid"`
	Folder string `json:"folder"`
	// Tenure is drawn at each open for writing, and kept in the folder too. It tells that one from older copies.
	Tenure string `json:"tenure"`
	// Closed says that it closed the database. One that crashed looks like one that is running.
	Closed bool `json:"closed,omitempty"`
}

// Move says that the writer's folder may hold files which the cluster lacks.
type Move string

// A database moves in from a plain folder, and out to one.
const (
	MovingIn  Move = "in"
	MovingOut Move = "out"
)

// Head is what is known of the database as a whole. Folders and files are named by paths.Key.
type Head struct {
	Writer Writer `json:"writer"`
	Move   Move   `json:"move,omitempty"`
	// Repairing says that RepairDB has set the MANIFEST aside, and has yet to list the tables in a new one.
	Repairing bool `json:"repairing,omitempty"`
	// WALDir is where RocksDB last created a WAL file.
	WALDir string `json:"wal_dir,omitempty"`
	// Dirs are the folders whose files are kept, beside the database's own.
	Dirs []string `json:"dirs,omitempty"`
}

// Change is applied as a whole.
type Change struct {
	// Reset forgets every earlier record.
	Reset  bool            `json:"reset,omitempty"`
	Head   *Head           `json:"head,omitempty"`
	Remove []string        `json:"remove,omitempty"`
	Put    map[string]File `json:"put,omitempty"`
}

type record struct {
	Version  int    `json:"version"`
	Database string `json:"database"`
	// Time is by the writer's clock, in Unix milliseconds.
	Time int64 `json:"time"`
	Change
	// Files is the whole list in a record of version 1.
	Files map[string]File `json:"files,omitempty"`
}

// Catalog is the result of a stream's records. The zero value stands for a name that is not in use.
type Catalog struct {
	// Database is a random id, which tells this database from earlier ones of its name.
	Database string
	// WALOnly says that the name belongs to the plugin's other mode. Only Files is set then.
	WALOnly bool
	Head
	Files map[string]File
	// Written is when the files last changed, to within a second or so.
	Written time.Time
	// Next is the offset of the first record that has not been applied, and Changed that of the last to name a file.
	Next, Changed uint64
}

// IsTable reports whether a file is one that RocksDB writes once and then reads at random.
func IsTable(key string) bool {
	ext := filepath.Ext(key)
	return ext == ".sst" || ext == ".ldb" || ext == ".blob"
}

// IsWAL reports whether a file is part of the write-ahead log.
func IsWAL(key string) bool { return filepath.Ext(key) == ".log" }

// Parent returns the folder that RocksDB made dir in, if dir is one of its own: an archive of WAL
// files, or what RepairDB has set aside. Otherwise it returns dir.
func Parent(dir string) string {
	if name := filepath.Base(dir); name == "archive" || name == "lost" {
		return filepath.Dir(dir)
	}
	return dir
}

// Keeps reports whether the cluster keeps the files of a folder.
func (h *Head) Keeps(dir string) bool {
	return Parent(dir) == "." || slices.Contains(h.Dirs, dir) || slices.Contains(h.Dirs, Parent(dir))
}

// Find returns the file with an id, wherever it has been moved.
func (c *Catalog) Find(id string) (key string, f File, ok bool) {
	for key, f := range c.Files {
		if f.ID == id {
			return key, f, true
		}
	}
	return "", File{}, false
}

// In returns the keys of the files in a folder.
func (c *Catalog) In(dir string) []string {
	return slices.DeleteFunc(slices.Collect(maps.Keys(c.Files)), func(key string) bool { return filepath.Dir(key) != dir })
}

// IDs returns the set of the files' ids.
func (c *Catalog) IDs() map[string]bool {
	ids := make(map[string]bool, len(c.Files))
	for _, f := range c.Files {
		ids[f.ID] = true
	}
	return ids
}

func parse(data []byte) (r record, err error) {
	// The version is read alone, since a newer format may have other fields.
	var head struct {
		Version int `json:"version"`
	}
	if err = json.Unmarshal(data, &head); err == nil && head.Version > Version {
		return r, fmt.Errorf("%w: version %d", host.ErrNewerFormat, head.Version)
	}
	if err = cmp.Or(err, json.Unmarshal(data, &r), r.check()); err != nil {
		return r, fmt.Errorf("%w: %w", host.ErrDamaged, err)
	}
	return r, nil
}

// check keeps a record from naming anything but RocksDB's files, since they are copied out under those names.
func (r *record) check() error {
	if r.Version < 1 || r.Database == "" {
		return errors.New("a field is missing")
	}
	for key, f := range r.Put {
		placed := key == filepath.Clean(key) && (filepath.IsLocal(key) || filepath.IsAbs(key))
		if !placed || !paths.IsFileName(filepath.Base(key)) || !streamfile.ValidName(f.ID) || strings.Contains(f.ID, ".") {
			return fmt.Errorf("%q is no file of a database", key)
		}
	}
	return nil
}

func (c *Catalog) apply(r *record, offset uint64) {
	if r.Reset || r.Version == 1 || c.WALOnly || c.Files == nil {
		*c = Catalog{WALOnly: r.Version == 1, Files: map[string]File{}}
		maps.Copy(c.Files, r.Files)
	}
	if r.Head != nil {
		c.Head = *r.Head
	}
	for _, key := range r.Remove {
		delete(c.Files, key)
	}
	maps.Copy(c.Files, r.Put)
	if r.Reset || len(r.Remove)+len(r.Put) > 0 {
		c.Changed = offset
	}
	if r.Time != 0 {
		c.Written = time.UnixMilli(r.Time)
	}
	c.Database, c.Next = r.Database, offset+1
}

// errElsewhere says that the stream no longer continues from the last record that was applied.
var errElsewhere = errors.New("the catalog has been trimmed or replaced")

// Refresh applies the records that have come since the last call. After an error c must not be used
// until a Refresh has succeeded.
func (c *Catalog) Refresh(ctx context.Context, stream *client.Stream) (err error) {
	const attempts = 8
	for range attempts {
		err = c.read(ctx, stream)
		if err == nil {
			return nil
		}
		gone := errors.Is(err, client.ErrNoStream)
		if !gone && !errors.Is(err, client.ErrTrimmed) && !errors.Is(err, errElsewhere) {
			break
		}
		if *c = (Catalog{}); gone {
			return nil
		}
	}
	return fmt.Errorf("reading the list of files: %w", err)
}

func (c *Catalog) read(ctx context.Context, stream *client.Stream) error {
	from, anchored := client.Oldest, true
	if c.Next > 0 {
		// The last record is read again, to tell whether the name has been given to another database.
		from, anchored = c.Next-1, false
	}
	for got, err := range stream.Read(ctx, from) {
		if err != nil {
			return err
		}
		r, err := parse(got.Data)
		switch {
		case err != nil:
			return fmt.Errorf("record %d: %w", got.Offset, err)
		case anchored:
			c.apply(&r, got.Offset)
		case r.Database != c.Database:
			return errElsewhere
		}
		anchored = true
	}
	if !anchored {
		return errElsewhere
	}
	return nil
}
