package dbfs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/front/plugin/catalog"
	"github.com/eyewall-io/eyewall/internal/front/plugin/lease"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// remote is the streams of one database. It is safe for concurrent use.
type remote struct {
	ctx  context.Context
	name string
	logs int
	// Tables go through bulk, so that they never queue in front of the WAL in a client's window.
	client, bulk *client.Client
	// window has a token for each block that is on its way to the cluster.
	window chan struct{}
}

// uploadWindow bounds the blocks in flight, and so how long they can hold up a WAL write on a replica's disk.
const uploadWindow = 32

func newRemote(ctx context.Context, name string, logs int, c, bulk *client.Client) *remote {
	return &remote{ctx: ctx, name: name, logs: logs, client: c, bulk: bulk, window: make(chan struct{}, uploadWindow)}
}

func (r *remote) catalog() *client.Stream { return r.client.Stream(streamfile.CatalogName(r.name)) }

func (r *remote) stream(f catalog.File) *client.Stream {
	if f.Blocks {
		return r.bulk.Stream(streamfile.Name(r.name, f.ID))
	}
	return r.client.Stream(streamfile.Name(r.name, f.ID))
}

func (r *remote) load() (c catalog.Catalog, err error) {
	err = c.Refresh(r.ctx, r.catalog())
	return c, err
}

// newFile picks an id that puts a table on another log than the catalog, and any other file on that one.
func (r *remote) newFile(key string) catalog.File {
	f := catalog.File{Open: true, Blocks: catalog.IsTable(key), Modified: time.Now().Unix()}
	logOf := func(name string) int { return wire.LogOf([]byte(name), r.logs) }
	for f.ID == "" || r.logs > 1 && f.Blocks == (logOf(streamfile.Name(r.name, f.ID)) == logOf(streamfile.CatalogName(r.name))) {
		f.ID = streamfile.NewID()
	}
	return f
}

func (r *remote) streams() (map[string]uint64, error) {
	return streamfile.List(r.ctx, r.client, r.name)
}

func (r *remote) collect(garbage map[string]uint64) (dropped []string) {
	return lease.Collect(r.ctx, r.client, r.name, garbage)
}

var errGone = errors.New("has been deleted or trimmed")

// explain tells a stream that has lost bytes from one that cannot be reached.
func (r *remote) explain(f catalog.File, err error) error {
	if errors.Is(err, client.ErrNoStream) || errors.Is(err, client.ErrTrimmed) {
		return fmt.Errorf("the file's stream %s %w: by hand, or by a writer while this process was paused or fenced", streamfile.Name(r.name, f.ID), errGone)
	}
	return err
}

func (r *remote) sized(f catalog.File, info client.StreamInfo, err error) (catalog.File, error) {
	if err == nil && (info.First > 0 || info.Bytes < f.Size) {
		err = client.ErrTrimmed
	}
	f.Size = info.Bytes
	return f, r.explain(f, err)
}

// measure brings the size of an open file up to date.
func (r *remote) measure(f catalog.File) (catalog.File, error) {
	if !f.Open {
		return f, nil
	}
	info, err := r.stream(f).Info(r.ctx)
	return r.sized(f, info, err)
}

// closeFiles fences the files that an earlier owner was writing, and returns them as they then end.
func (r *remote) closeFiles(c *catalog.Catalog) (map[string]catalog.File, error) {
	closed := map[string]catalog.File{}
	for key, f := range c.Files {
		if !f.Open {
			continue
		}
		// A fence would bring a deleted stream back empty, so look first.
		f, err := r.measure(f)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
		w, err := r.stream(f).Fence(r.ctx)
		if err == nil {
			f, err = r.sized(f, w.Start, nil)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
		f.Open, f.Modified = false, max(f.Modified, c.Written.Unix())
		closed[key] = f
	}
	return closed, nil
}

// fingerprint changes with every write to the database.
func (r *remote) fingerprint(c *catalog.Catalog) (string, error) {
	if c.WALOnly {
		return c.Database, nil
	}
	var bytes uint64
	for _, f := range c.Files {
		f, err := r.measure(f)
		if err != nil {
			return "", err
		}
		bytes += f.Size
	}
	return fmt.Sprintf("%s/%d/%d", c.Database, c.Changed, bytes), nil
}

func (r *remote) cursor(f catalog.File) *streamfile.Cursor {
	return streamfile.NewCursor(r.stream(f), f.Size)
}

// download makes a durable local copy of what a cursor gives.
func (r *remote) download(f catalog.File, contents io.Reader, path string) error {
	err := durable.MkdirAll(filepath.Dir(path), 0o755)
	if err == nil {
		err = durable.Replace(path, func(w io.Writer) error {
			_, err := io.Copy(w, contents)
			return r.explain(f, err)
		})
	}
	if err != nil {
		return fmt.Errorf("copying %s from the cluster: %w", path, err)
	}
	return nil
}
