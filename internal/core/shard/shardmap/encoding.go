package shardmap

import (
	"bytes"
	"compress/flate"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A map is stored and sent as
//
//	format u8 | the Map as JSON, deflated
//
// A steward rewrites all of it, and would drop a field that it does not know. So a new field needs
// a new format.
const format = 1

// maxJSON is several times what the largest map needs.
const maxJSON = 32 << 20

// Encode returns the stored form of the map.
func (m *Map) Encode() ([]byte, error) {
	if err := m.check(); err != nil {
		return nil, fmt.Errorf("the map would be invalid: %w", err)
	}
	out := bytes.NewBuffer([]byte{format})
	w, err := flate.NewWriter(out, flate.BestSpeed)
	if err == nil {
		err = errors.Join(json.NewEncoder(w).Encode(m), w.Close())
	}
	return out.Bytes(), err
}

// Decode reads what Encode wrote. It fails with host.ErrNewerFormat or wire.ErrMalformed.
func Decode(data []byte) (*Map, error) {
	switch {
	case len(data) == 0 || data[0] == 0:
		return nil, fmt.Errorf("%w: the map has no format", wire.ErrMalformed)
	case data[0] > format:
		return nil, fmt.Errorf("the map, of format %d, was %w", data[0], host.ErrNewerFormat)
	}
	m := new(Map)
	err := json.NewDecoder(io.LimitReader(flate.NewReader(bytes.NewReader(data[1:])), maxJSON)).Decode(m)
	if err == nil {
		err = m.check()
	}
	if err != nil {
		return nil, fmt.Errorf("%w: the map: %w", wire.ErrMalformed, err)
	}
	return m, nil
}

// check verifies all that the map's readers rely on.
func (m *Map) check() error {
	if len(m.Hosts) > MaxHosts || len(m.Shards) > MaxShards {
		return fmt.Errorf("a cluster has at most %d hosts and %d shards", MaxHosts, MaxShards)
	}
	if m.Voters < 1 || m.Voters > wire.MaxMembers || m.Witnesses < 0 || m.Witnesses >= m.Voters {
		return fmt.Errorf("it asks for %d voters, of which %d witnesses", m.Voters, m.Witnesses)
	}
	for i, h := range m.Hosts {
		if h.ID == 0 || h.ID > m.HighestHost || i > 0 && h.ID <= m.Hosts[i-1].ID {
			return fmt.Errorf("host %d is out of order", h.ID)
		}
	}
	for i, s := range m.Shards {
		if s.ID > m.HighestShard || i > 0 && s.ID <= m.Shards[i-1].ID {
			return fmt.Errorf("shard %d is out of order", s.ID)
		}
	}
	for i := range m.Shards {
		if err := m.checkShard(&m.Shards[i]); err != nil {
			return fmt.Errorf("shard %d %w", m.Shards[i].ID, err)
		}
	}
	return errors.Join(m.checkRanges(), CheckBoundaries(m.Inherited))
}

// partners gives the job that the other shard of a job has.
var partners = map[JobKind]JobKind{Splitting: Forming, Forming: Splitting, Absorbing: Draining, Draining: Absorbing}

func (m *Map) checkShard(s *Shard) error {
	switch {
	case len(s.Members.List) == 0 || len(s.Members.List) > wire.MaxMembers:
		return fmt.Errorf("has %d members", len(s.Members.List))
	case slices.ContainsFunc(s.Members.List, func(member wire.Member) bool { return m.Host(member.HostID()) == nil }):
		return errors.New("has a member on an unknown host")
	case s.Job.Kind == Idle, s.Job.Kind == Lingering && s.Empty, s.Job.Kind == Splitting && s.Job.With == 0:
		return nil
	}
	want, known := partners[s.Job.Kind]
	if other := m.Shard(s.Job.With); !known || other == nil || other.Job.Kind != want || other.Job.With != s.ID {
		return fmt.Errorf("is %.32q, but shard %d has no part in that", s.Job.Kind, s.Job.With)
	}
	return nil
}

func (m *Map) checkRanges() error {
	owners := m.InKeyOrder()
	if len(owners) == 0 || owners[0].ID != 0 {
		return errors.New("shard 0 does not come first")
	}
	var next []byte
	for i, s := range owners {
		if last := i == len(owners)-1; !bytes.Equal(s.From, next) || last != (len(s.To) == 0) || !s.Owns(s.From) {
			return fmt.Errorf("there is a gap or an overlap at shard %d", s.ID)
		}
		next = s.To
	}
	return nil
}
