package hotset

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// The keys are saved after a pause of a second, or of so many times as long as the last save took.
const minPause, pauseFactor = time.Second, 50

// Cache is what a Folder needs of one.
type Cache interface {
	Keys() iter.Seq[string]
	// Added rises whenever Keys gains one.
	Added() uint64
	Warm(context.Context, iter.Seq[string]) (granted int, err error)
}

// Folder is one cache's, and is locked until Close.
type Folder struct {
	io.Closer
	path string
}

// Open makes a folder if need be. It refuses one that a later release has written.
func Open(dir string) (*Folder, error) {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := oshost.Lock(dir)
	if err != nil {
		return nil, err
	}
	f := &Folder{Closer: lock, path: filepath.Join(dir, fileName)}
	// Writing an empty file shows at once if the folder cannot be written.
	if err = read(f.path, func(string) bool { return false }); errors.Is(err, fs.ErrNotExist) {
		err = write(f.path, func(func(string) bool) {})
	}
	if err != nil && !errors.Is(err, host.ErrDamaged) {
		return nil, errors.Join(err, lock.Close())
	}
	return f, nil
}

// Keep warms a cache, and then saves its keys as they change, and once more when ctx ends. It saves nothing
// before the cache is warm, so that a restart meanwhile finds the whole list.
func (f *Folder) Keep(ctx context.Context, cache Cache, log *slog.Logger) {
	if f.warm(ctx, cache, log); ctx.Err() != nil {
		return
	}
	var (
		saved   uint64
		failing bool
	)
	for pause := minPause; ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
		added, began := cache.Added(), time.Now()
		if added == saved {
			continue
		}
		err := write(f.path, cache.Keys())
		if err == nil {
			saved = added
		} else if !failing {
			log.Warn("cannot save the cache's keys, so a restart will be colder", "error", err)
		}
		failing, pause = err != nil, max(minPause, pauseFactor*time.Since(began))
	}
}

func (f *Folder) warm(ctx context.Context, cache Cache, log *slog.Logger) {
	var damage error
	began := time.Now()
	granted, err := cache.Warm(ctx, func(yield func(string) bool) { damage = read(f.path, yield) })
	if ctx.Err() != nil {
		return
	}
	if err = errors.Join(err, damage); err != nil {
		log.Warn("some of the saved keys could not be loaded", "error", err)
	}
	log.Info("the cache is warm", "keys", granted, "took", time.Since(began).Round(time.Millisecond))
}
