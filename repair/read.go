package repair

import (
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
)

// maxRereads ends a read that keeps failing although its blocks look good.
const maxRereads = 16

func (s *mender) Get(f store.Family, key []byte) ([]byte, error) {
	for try := 0; ; try++ {
		value, err := s.chunks.Get(f, key)
		if err == nil || try == maxRereads || !s.mendNow(err) {
			return value, err
		}
	}
}

func (s *mender) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	at := s.chunks.Snapshot()
	defer at.Release()
	for try := 0; ; try++ {
		var next []byte
		err := at.Scan(f, from, to, func(key, value []byte) bool {
			next = append(append(next[:0], key...), 0)
			return visit(key, value)
		})
		if err == nil || try == maxRereads || !s.mendNow(err) {
			return err
		}
		if next != nil {
			from, try = next, 0
		}
	}
}

func (s *mender) Snapshot() store.Snapshot { return snapshot{s.chunks.Snapshot(), s.damage} }

type snapshot struct {
	store.Snapshot
	damage *damageList
}

func (s snapshot) Get(f store.Family, key []byte) ([]byte, error) {
	value, err := s.Snapshot.Get(f, key)
	return value, s.explain(err)
}

func (s snapshot) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	return s.explain(s.Snapshot.Scan(f, from, to, visit))
}

// explain adds to a read's error that the range is lost on every replica, if it is.
func (s snapshot) explain(err error) error {
	if d, ok := errors.AsType[*rocks.Damage](err); ok {
		if b, _ := s.damage.lookup(location{d.Table, d.Offset}); b.Lost {
			return fmt.Errorf("no replica has a good copy of %v: %w", b.Range, err)
		}
	}
	return err
}
