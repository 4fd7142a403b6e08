package walfs

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
)

// catalog is a database's list of WAL files. Each record of the stream
// rocksdb/NAME is a whole catalog in JSON, and the last one counts. A file's
// bytes are the records of the stream rocksdb/NAME/ID, joined.
type catalog struct {
	Version  int    `json:"version"`
	Database string `json:"database"`
	// Stamp changes whenever a file is deleted or renamed, or a column family may have been added. From
	// then on only the owner's folder can recover every write, and any copy of it is out of date.
	Stamp string `json:"stamp"`
	// Dir is where RocksDB creates its WAL files. It and the keys of Files are
	// relative to the database's folder if they lie in it, so that it can move.
	Dir   string          `json:"dir"`
	Files map[string]file `json:"files"`
}

type file struct {
	ID string `json:"id"`
	// Open says that a writer may have appended beyond Size.
	Open     bool   `json:"open,omitempty"`
	Size     uint64 `json:"size"`
	Modified int64  `json:"modified"`
}

// keptCatalogs is how many records the catalog's stream collects between trims.
const keptCatalogs = 16

func parseCatalog(data []byte) (catalog, error) {
	var c catalog
	if err := parseVersioned(data, &c); err != nil {
		return catalog{}, err
	}
	complete := c.Database != "" && c.Stamp != ""
	for path, f := range c.Files {
		complete = complete && path != "" && streamfile.ValidName(f.ID)
	}
	if !complete {
		return catalog{}, fmt.Errorf("%w: a field is missing", host.ErrDamaged)
	}
	return c, nil
}

func (c catalog) clone() catalog {
	files := make(map[string]file, len(c.Files)+1)
	maps.Copy(files, c.Files)
	c.Files = files
	return c
}

// find returns the file with an id, wherever it has been moved.
func (c catalog) find(id string) (key string, f file, ok bool) {
	for key, f := range c.Files {
		if f.ID == id {
			return key, f, true
		}
	}
	return "", file{}, false
}

func (s *FS) catalogName() string { return streamfile.CatalogName(s.uri.Name) }

func (s *FS) stream(id string) *client.Stream {
	return s.client.Stream(streamfile.Name(s.uri.Name, id))
}

// loadCatalog returns the latest catalog, which is zero if the name is unused.
func (s *FS) loadCatalog() (catalog, error) {
	stream := s.client.Stream(s.catalogName())
	for attempt := 1; ; attempt++ {
		info, err := stream.Info(context.Background())
		if errors.Is(err, client.ErrNoStream) {
			return catalog{}, nil
		} else if err != nil {
			return catalog{}, err
		}
		c, err := readCatalog(stream, info)
		if !errors.Is(err, client.ErrTrimmed) || attempt == maxAttempts {
			return c, err
		}
	}
}

// readCatalog returns the catalog that was the latest when info was taken.
func readCatalog(stream *client.Stream, info client.StreamInfo) (c catalog, err error) {
	if info.Next == 0 {
		return catalog{}, nil
	}
	err = client.ErrNoStream
	for record, readErr := range stream.Read(context.Background(), info.Next-1) {
		if err = readErr; err == nil {
			c, err = parseCatalog(record.Data)
		}
		break
	}
	if err != nil {
		return catalog{}, fmt.Errorf("stream %s: %w", info.Name, err)
	}
	return c, nil
}

// commit makes next the catalog. After a failure nobody knows which one the
// cluster has, so the owner makes no further change.
func (s *FS) commit(next catalog) error {
	o := s.owner
	if o.failed != nil {
		return o.failed
	}
	invariant.Assert(o.guard == nil || next.Stamp == o.guard.Stamp || next.Stamp == o.guard.Previous,
		"the guard accepts a stamp before the catalog has it")
	data, err := json.Marshal(next)
	if err != nil {
		return err
	}
	offset, err := o.writer.Append(context.Background(), data)
	if err != nil {
		o.failed = streamfile.WriteFailure(err)
		return o.failed
	}
	s.catalog = next
	if offset%keptCatalogs == keptCatalogs-1 {
		_ = o.writer.Trim(context.Background(), offset) // a later trim makes up for it
	}
	return nil
}
