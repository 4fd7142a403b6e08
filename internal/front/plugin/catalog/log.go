package catalog

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
)

const (
	// filesPerRecord keeps a record far below the cluster's limit.
	filesPerRecord = 512
	// minRecords is how long the stream may always grow before it is trimmed.
	minRecords = 64
)

// Log is a catalog, with the right to change it until someone else calls Lock.
type Log struct {
	Catalog
	writer *client.Writer
	// first is the oldest record that is needed.
	first  uint64
	failed error
}

// Lock fences the catalog's last writer, and reads all that it wrote.
func Lock(ctx context.Context, stream *client.Stream) (*Log, error) {
	w, err := stream.Fence(ctx)
	if err != nil {
		return nil, err
	}
	l := &Log{writer: w, first: w.Start.First}
	if err := l.Refresh(ctx, stream); err != nil {
		return nil, err
	}
	// What was read may be a later writer's, whose files the caller must not fence.
	info, err := stream.Info(ctx)
	if errors.Is(err, client.ErrNoStream) || err == nil && info.Epoch != w.Start.Epoch {
		err = streamfile.WriteFailure(client.ErrFenced)
	}
	if err != nil {
		return nil, err
	}
	l.Next = w.Start.Next
	return l, nil
}

// Err returns why no more changes can be made, if that is so.
func (l *Log) Err() error { return l.failed }

// Fail refuses all later changes.
func (l *Log) Fail(err error) { l.failed = cmp.Or(l.failed, err) }

// Commit makes a change. If it fails nobody knows whether the cluster has it, so all later ones fail too.
func (l *Log) Commit(ctx context.Context, change Change) error {
	records := []record{{Database: l.Database, Change: change}}
	if len(change.Put)+len(change.Remove) > 0 {
		records[0].Time = time.Now().UnixMilli()
	}
	if l.Database == "" {
		records[0].Database = streamfile.NewID()
	}
	if err := l.commit(ctx, records); err != nil {
		return err
	}
	l.compact(ctx)
	return nil
}

// Replace makes the name that of another database, in one step.
func (l *Log) Replace(ctx context.Context, database string, head Head, files map[string]File) error {
	records := whole(database, head, files, time.Now())
	records[0].Reset = true
	return l.commit(ctx, records)
}

func (l *Log) commit(ctx context.Context, records []record) error {
	if l.failed == nil {
		if err := l.append(ctx, records); err != nil {
			l.failed = streamfile.WriteFailure(err)
		}
	}
	return l.failed
}

// Touch notes that a file has been appended to just now. It is only for people, so it may fail.
func (l *Log) Touch(ctx context.Context) {
	if l.failed == nil && l.append(ctx, []record{{Database: l.Database, Time: time.Now().UnixMilli()}}) == nil {
		l.compact(ctx)
	}
}

// compact changes nothing that a reader sees, so it may stop at any point. A later one makes up for it.
func (l *Log) compact(ctx context.Context) {
	if l.Next-l.first < minRecords+uint64(len(l.Files)/4) {
		return
	}
	first := l.Next
	for part := range slices.Chunk(whole(l.Database, l.Head, l.Files, l.Written), 1) {
		if l.append(ctx, part) != nil {
			return
		}
	}
	if l.writer.Trim(ctx, first) == nil {
		l.first = first
	}
}

func whole(database string, head Head, files map[string]File, written time.Time) []record {
	records := []record{{Database: database, Time: max(written.UnixMilli(), 0), Change: Change{Head: &head, Put: map[string]File{}}}}
	for key, f := range files {
		if len(records[len(records)-1].Put) == filesPerRecord {
			records = append(records, record{Database: database, Change: Change{Put: map[string]File{}}})
		}
		records[len(records)-1].Put[key] = f
	}
	return records
}

// append names its offset, so that a Touch or a compaction that timed out cannot land after a later change.
func (l *Log) append(ctx context.Context, records []record) (err error) {
	encoded := make([][]byte, len(records))
	for i := range records {
		records[i].Version = Version
		if encoded[i], err = json.Marshal(&records[i]); err != nil {
			return err
		}
	}
	err = l.writer.AppendAt(ctx, l.Next, encoded...)
	if moved, ok := errors.AsType[*client.OffsetError](err); ok {
		l.Next = moved.Offset // one of those did land, and is harmless here
		err = l.writer.AppendAt(ctx, l.Next, encoded...)
	}
	if err != nil {
		return err
	}
	for i := range records {
		l.apply(&records[i], l.Next)
	}
	return nil
}

// Drop frees the name.
func (l *Log) Drop(ctx context.Context) error {
	if l.failed != nil {
		return l.failed
	}
	err := l.writer.Delete(ctx)
	l.Fail(errors.New("the database is no longer in the cluster"))
	return err
}
