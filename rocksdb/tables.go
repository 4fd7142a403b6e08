package rocksdb

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
)

var errOutdated = fmt.Errorf("the read began before its keys were repaired: %w", host.ErrDamaged)

// An era lasts until repair rewrites a table. A read that began earlier lacks the patch, and would
// see a blanked block as missing keys. So a reader remembers its era, and checks after reading that
// no later one touched its keys. The garbage collector frees the eras that no reader remembers.
type era struct {
	next  atomic.Pointer[era]
	began []store.Range // what the rewrite that began this era touched
}

func (e *era) changed() bool { return e.next.Load() != nil }

func (e *era) rewrote(r store.Range) bool {
	for e = e.next.Load(); e != nil; e = e.next.Load() {
		if slices.ContainsFunc(e.began, r.Overlaps) {
			return true
		}
	}
	return false
}

func (s *database) Tables() ([]rocks.Table, error) {
	if err := s.enter(); err != nil {
		return nil, err
	}
	defer s.leave()
	var tables []rocks.Table
	for _, f := range s.db.GetLiveFilesMetaData() {
		tables = append(tables, rocks.Table{Name: filepath.Base(f.Name), Size: f.Size, Smallest: f.SmallestKey})
	}
	return tables, nil
}

func (s *database) RewriteTable(name string, ranges []store.Range, rewrite func(path string) error) (err error) {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.leave()
	s.pool.rewriting.Lock()
	defer s.pool.rewriting.Unlock()
	s.linking.Lock()
	defer s.linking.Unlock()
	if err := s.db.DisableFileDeletions(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.db.EnableFileDeletions(false)) }()
	tables, err := s.Tables()
	if !slices.ContainsFunc(tables, func(t rocks.Table) bool { return t.Name == name }) {
		return err
	}
	next := &era{began: ranges}
	s.era.Load().next.Store(next)
	s.era.Store(next)
	path := s.config.Dir + "/" + name // as RocksDB spells it
	return errors.Join(rewrite(path), s.hooks.reopen(path))
}
