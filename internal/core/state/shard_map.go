package state

import (
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The map of hosts and shards is opaque here. It has two records, so that its version is cheap to read.
var (
	mapVersionKey = []byte{tagMap, 0} // a varint
	mapKey        = []byte{tagMap, 1}
)

func (s *State) setMap(op *wire.Op) wire.Result {
	if op.Epoch != s.mapVersion {
		return wire.Result{Outcome: wire.ConditionFailed, Number: s.mapVersion}
	}
	s.mapVersion, s.changed = s.mapVersion+1, true
	s.batch.Put(store.Meta, mapVersionKey, wire.AppendVarints(nil, s.mapVersion))
	s.batch.Put(store.Meta, mapKey, op.Value)
	return wire.Result{Number: s.mapVersion}
}

func (s *State) loadMapVersion() (err error) {
	s.mapVersion, err = readMapVersion(s.cfg.Store)
	return err
}

func readMapVersion(r store.Reader) (uint64, error) {
	value, found, err := get(r, store.Meta, mapVersionKey)
	if !found {
		return 0, err
	}
	d := wire.NewDecoder(value)
	version := d.Varint()
	if d.Err() != nil {
		return 0, malformed("version of the map")
	}
	return version, nil
}

func (v *View) shardMap(op *wire.Op) (result wire.Result, err error) {
	if result.Number, err = readMapVersion(v.Store); err == nil && result.Number != op.Epoch {
		result.Data, _, err = get(v.Store, store.Meta, mapKey)
	}
	return result, err
}
