package state

import (
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A witness's record has the form of a store that holds only positions and memberships, so that recovery
// reads both alike. A key marks it, or it would pass for a store in which every key had been deleted.
var witnessKey = []byte{tagWitness}

// WriteWitness makes s a witness's record, with a mark for each log, and flushes it.
func WriteWitness(s store.Store, level wire.Level, marks []consensus.Mark) error {
	var b store.Batch
	b.Put(store.Meta, witnessKey, nil)
	p := Progress{level: level, count: len(marks)}
	for log, m := range marks {
		if p.Applied[log], p.Terms[log] = m.Index, m.Term; m.Members.Version != 0 {
			b.Put(store.Meta, []byte{tagMembers, byte(log)}, m.Members.Append(nil))
		}
	}
	return p.flushWith(s, &b)
}

// IsWitness reports whether r is a witness's record.
func IsWitness(r store.Reader) (bool, error) {
	switch _, err := r.Get(store.Meta, witnessKey); {
	case errors.Is(err, store.ErrNotFound):
		return false, nil
	case err != nil:
		return false, fmt.Errorf("reading the store's kind: %w", err)
	}
	return true, nil
}
