package steward

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// errOvertaken means that someone else has changed the map since it was read.
var errOvertaken = errors.New("the map has changed meanwhile")

// stored is a version of the map, if there is one, and its encoding.
type stored struct {
	*shardmap.Map
	encoded []byte
}

// keeper reads and writes what shard 0 keeps, and asks other shards about themselves.
type keeper struct{ calls Calls }

// read returns the current map, which may be the known one.
func (k keeper) read(known stored) (stored, error) {
	op := wire.Op{Code: wire.OpMap}
	if known.Map != nil {
		op.Epoch = known.Version
	}
	result, err := k.query(0, op)
	if err != nil || result.Number == op.Epoch {
		return known, err
	}
	m, err := shardmap.Decode(result.Data)
	if err != nil {
		return stored{}, err
	}
	m.Version = result.Number
	return stored{m, result.Data}, nil
}

// write stores an edited copy of a map as the next version.
func (k keeper) write(m *shardmap.Map) (stored, error) {
	m.Version++
	encoded, err := m.Encode()
	if err != nil {
		return stored{}, err
	}
	outcome, err := k.step(0, wire.Op{Code: wire.OpSetMap, Epoch: m.Version - 1, Value: encoded})
	if err == nil && outcome != wire.OK {
		err = errOvertaken
	}
	return stored{m, encoded}, err
}

func (k keeper) settings() (settings.Values, error) {
	result, err := k.query(0, wire.Op{Code: wire.OpSettings, Flag: true})
	if err != nil {
		return settings.Values{}, err
	}
	all, err := wire.ParseSettings(result.Data)
	if err != nil {
		return settings.Values{}, err
	}
	return settings.Parse(all.List)
}

// shard returns what a shard says of itself.
func (k keeper) shard(id uint16) (wire.ShardState, error) {
	result, err := k.query(id, wire.Op{Code: wire.OpShard})
	if err != nil {
		return wire.ShardState{}, err
	}
	return wire.ParseShardState(result.Data)
}

// holdsFeed reports whether a shard keeps something that a reader of the feed may ask for.
func (k keeper) holdsFeed(id uint16) (bool, error) {
	nothing := record.Request{From: record.After(math.MaxUint64 - 1)}
	result, err := k.query(id, wire.Op{Code: wire.OpFeed, Value: nothing.Append(nil)})
	if err != nil {
		return false, err
	}
	page, err := record.ParsePage(result.Data)
	return page.Holds(), err
}

// query runs a read that must succeed.
func (k keeper) query(shard uint16, op wire.Op) (wire.Result, error) {
	result, err := k.calls.Query(shard, op)
	return result, failure(shard, op, result, err)
}

// step runs a write, whose outcome is OK, ConditionFailed if it is out of date, or Locked.
func (k keeper) step(shard uint16, op wire.Op) (wire.Outcome, error) {
	result, err := k.calls.Write(shard, op)
	return result.Outcome, failure(shard, op, result, err, wire.ConditionFailed, wire.Locked)
}

func failure(shard uint16, op wire.Op, result wire.Result, err error, expected ...wire.Outcome) error {
	switch {
	case err != nil:
		return fmt.Errorf("%s in shard %d: %w", op.Code, shard, err)
	case result.Outcome.Failed() && !slices.Contains(expected, result.Outcome):
		return fmt.Errorf("%s in shard %d: %s %.200s", op.Code, shard, result.Outcome, result.Data)
	}
	return nil
}
