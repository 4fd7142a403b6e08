package storage

import (
	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// These methods answer from memory alone, so the Raft library never waits for the disk.
// It is given descriptors, and the payload is loaded when a message is sent.
var _ raft.Storage = (*Store)(nil)

// InitialState implements raft.Storage.
func (s *Store) InitialState() (*pb.HardState, *pb.ConfState, error) {
	return s.cfg.HardState, s.cfg.ConfState, nil
}

// Entries implements raft.Storage.
func (s *Store) Entries(lo, hi, maxSize uint64) ([]*pb.Entry, error) {
	const page = 256
	switch {
	case lo <= s.Base():
		return nil, raft.ErrCompacted
	case hi > s.Last()+1:
		return nil, raft.ErrUnavailable
	}
	entries := make([]*pb.Entry, min(hi-lo, max(maxSize, 1), page))
	for i := range entries {
		entries[i] = s.describe(lo + uint64(i))
	}
	return entries, nil
}

func (s *Store) describe(index uint64) *pb.Entry {
	if e := s.Cached(index); e != nil {
		return e.raft
	}
	datagrams := min(s.StoredSize(index)/wire.MaxChunk(s.cfg.MTU)+1, wire.MaxSpans)
	return &pb.Entry{Index: new(index), Term: new(s.TermAt(index)), Data: payload.Descriptor(datagrams)}
}

// Datagrams returns how many an entry counts for in a window, or false if it is not in memory.
func (s *Store) Datagrams(index uint64) (int, bool) {
	if e := s.Cached(index); e != nil {
		return len(e.raft.Data), true
	}
	return 0, false
}

// Term implements raft.Storage.
func (s *Store) Term(index uint64) (uint64, error) {
	switch {
	case index < s.Base():
		return 0, raft.ErrCompacted
	case index > s.Last():
		return 0, raft.ErrUnavailable
	}
	return s.TermAt(index), nil
}

// LastIndex implements raft.Storage.
func (s *Store) LastIndex() (uint64, error) { return s.Last(), nil }

// FirstIndex implements raft.Storage.
func (s *Store) FirstIndex() (uint64, error) { return s.Base() + 1, nil }

// Snapshot never has one. A checkpoint covers all logs, so a follower that is
// behind the base is told so, and its replica fetches one outside Raft.
func (s *Store) Snapshot() (*pb.Snapshot, error) {
	return nil, raft.ErrSnapshotTemporarilyUnavailable
}
