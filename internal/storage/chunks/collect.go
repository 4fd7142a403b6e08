package chunks

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	// After each walk of the index, the collector rests for restFactor times as long as the walk took.
	// That bounds its share of a core in a large store.
	minRest    = time.Second
	restFactor = 20
	retryAfter = 30 * time.Second // a round that failed
	// ampleRoom is many times what a replay writes from a flashlog of the default size.
	ampleRoom = 4 << 30
)

// collector gives back the space of deleted chunks. It stores nothing: each round
// learns from the index what is still in use, so a crash can leave nothing wrong.
type collector struct {
	*Store
	policy policy
	// retired holds the files that the index no longer refers to. Each waits to be removed until the
	// readers of its epoch, and of all earlier ones, have finished.
	retired   map[File]epoch
	nextRound time.Time // when the next round may begin
}

func newCollector(s *Store) *collector {
	return &collector{Store: s, policy: policy{fileBytes: s.config.FileBytes}, retired: make(map[File]epoch)}
}

func (c *collector) run(ctx context.Context) {
	var again, readersGone <-chan time.Time
	for {
		if readersGone = nil; c.removeRetired() {
			readersGone = time.After(minRest)
		}
		select {
		case <-ctx.Done():
			return
		case <-readersGone:
			continue
		case <-c.deleted:
		case <-again:
		}
		if !wait.For(ctx, max(minRest, time.Until(c.nextRound))) {
			return
		}
		select {
		case <-c.deleted: // this round will see it
		default:
		}
		more, err := c.round(ctx, time.Now())
		switch again = nil; {
		case err != nil && ctx.Err() == nil:
			c.config.Logger.Warn("cannot give back all the space of deleted records yet", "error", err)
			again = time.After(retryAfter)
		case more:
			again = time.After(0)
		}
	}
}

// makeRoomForReplay removes unreferenced files at once if the disk is nearly full. The replay after a
// crash writes their chunks again. If that filled the disk, the replica would stop before the
// collector's first round, and each restart would leave more such files. With enough room, the start
// does not wait for a walk of the index.
func (c *collector) makeRoomForReplay() error {
	if c.folder.free() >= min(c.Size(), ampleRoom) {
		return nil
	}
	files, err := c.measureUsage(context.Background())
	if err != nil {
		return err
	}
	dead, _, _ := c.policy.choose(files, 0, time.Now())
	defer c.removeRetired()
	return c.retire(dead)
}

// round retires the files that it can, and reports whether it has left some for later.
func (c *collector) round(ctx context.Context, now time.Time) (more bool, err error) {
	files, err := c.measureUsage(ctx)
	if err != nil {
		return false, err
	}
	dead, victims, more := c.policy.choose(files, c.folder.free(), now)
	// Dead files go first, because moving chunks takes space.
	if err := c.retire(dead); err != nil || len(victims) == 0 {
		return more, err
	}
	c.removeRetired()
	emptied, err := c.evacuate(ctx, victims)
	return more, errors.Join(err, c.retire(emptied))
}

// measureUsage walks the index and counts each file's live bytes. It needs no snapshot: no new
// reference is ever made to bytes that a file already has, so a walk of a changing index can only
// count too much as live.
func (c *collector) measureUsage(ctx context.Context) (map[File]*usage, error) {
	files := make(map[File]*usage)
	c.mover.Lock()
	c.writer.Lock()
	for file, size := range c.folder.list() {
		files[file] = &usage{size: size, growing: file == c.hot.number || file == c.cold.number}
	}
	c.writer.Unlock()
	c.mover.Unlock()
	if len(files) == 0 {
		return files, nil
	}
	defer func(start time.Time) { c.nextRound = time.Now().Add(restFactor * time.Since(start)) }(time.Now())
	return files, Walk(c.index, nil, func(page Page) error {
		for _, chunk := range page.Chunks {
			// A sealed file that seems too short is damaged, and what it has may still be read.
			if u := files[chunk.File]; u != nil && (chunk.Offset < u.size || !u.growing) {
				u.live += chunk.Size
			}
		}
		return ctx.Err()
	})
}

// retire schedules the removal of sealed files that the index no longer refers to.
func (c *collector) retire(files []File) error {
	if len(files) == 0 {
		return nil
	}
	// The deletions must be durable first, or a crash would bring back references to removed files.
	if err := c.index.Flush(); err != nil {
		return err
	}
	for _, file := range files {
		c.folder.forget(file)
	}
	ended := c.readers.endEpoch()
	for _, file := range files {
		c.retired[file] = ended
	}
	return nil
}

// removeRetired removes the retired files that no reader can need, and reports whether others remain.
func (c *collector) removeRetired() (left bool) {
	oldest := c.readers.oldest()
	for file, needed := range c.retired {
		if needed >= oldest {
			continue
		}
		delete(c.retired, file)
		if err := os.Remove(file.in(c.config.Dir)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			c.config.Logger.Warn("cannot remove a file of deleted records until the next start", "error", err)
		}
	}
	return len(c.retired) > 0
}
