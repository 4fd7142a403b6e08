package repair

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
)

func (s *mender) Clone(dir string) (rocks.Feed, error) {
	f := &feed{origin: s}
	if !s.feed.CompareAndSwap(nil, f) {
		return nil, errors.New("the store feeds another clone")
	}
	if err := s.link(dir); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func (s *mender) link(dir string) error {
	if err := s.chunks.CheckedCheckpoint(dir, func(store.Reader) error { return nil }); err != nil {
		return err
	}
	// A table's spares are replaced and never changed, so they can be shared too. Making them anew
	// would read every table. The clone makes those that are missing.
	clone := folder{dir: dir}
	tables, err := clone.names(tableName)
	if err != nil || s.folder.off {
		return err
	}
	if err := os.Mkdir(filepath.Join(dir, spareDir), 0o700); err != nil {
		return err
	}
	for _, table := range tables {
		for _, name := range []string{table + copySuffix, table + sumsSuffix} {
			_ = os.Link(s.folder.sparePath(name), clone.sparePath(name))
		}
	}
	return nil
}

func (s *mender) SizeWithin(keys store.Range) int64 { return s.db.SizeWithin(keys) + s.chunks.Size() }

func (s *mender) PurgeOutside(ctx context.Context, keys store.Range) { s.db.PurgeOutside(ctx, keys) }

// trustSpares takes the spares that a clone came with as made, since its origin has checked them.
func (s *mender) trustSpares() error {
	tables, err := s.folder.names(tableName)
	for _, name := range tables {
		_, missing := os.Stat(s.folder.sparePath(name + copySuffix))
		s.kept[name] = missing == nil
	}
	return err
}
