// Package meta keeps what a replica must remember apart from its logs: who it is, Raft's terms and
// votes, and the facts by which it notices that it has lost state.
//
// It owns the file meta/state. Any thread may call it, but the calls block on the disk, so a lane
// never does.
//
// Open returns a state at least as new as the last Save that returned, or it fails. It never falls
// back to an older one: a replica that forgot a vote could vote twice in a term, and so elect two leaders.
package meta

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// LogState is what Raft and recovery need to know about one log.
type LogState struct {
	Term uint64
	Vote uint16
	// AskingTerms is the first step of rejoining. The replica may have forgotten a term or a vote,
	// and takes no part in Raft until its peers have told it their terms.
	AskingTerms bool
	// Floor, unless 0, is the second step. It is a term above any in which the replica can have
	// voted. The replica does not vote until it holds a committed entry of a later term.
	Floor uint64
	// Held is a committed index that the log once held durably. A log that is found to end earlier
	// has lost entries.
	Held uint64
	// Installed is the index of the last checkpoint copied from a peer. The store is that far
	// without the log, so a log that ends earlier has lost nothing.
	Installed uint64
}

// State is the content of the file.
type State struct {
	Cluster uint64
	Replica uint16
	// Level is the highest level of anything in the folder, and the version of the file. 0 is the first.
	Level wire.Level
	// Clean says that the rings hold nothing that the flashlog lacks, so the NVM may be lost.
	Clean bool
	// Epoch identifies the rings of the last run, or is 0 if it had none. NVM with another epoch
	// is not theirs.
	Epoch uint64
	Logs  []LogState
	// Members is an encoded membership that every log has had, for when the store is lost.
	Members []byte
}

const (
	maxLogs    = 64
	maxMembers = 1 << 10
)

func frameOf(level wire.Level) host.Frame {
	return host.Frame{Magic: "EYEWMETA", Version: uint16(max(level, wire.Level1))}
}

// unframe returns a page's body, and the level at which it was written.
func unframe(page []byte) (body []byte, level wire.Level, err error) {
	for level = wire.Level1; ; level++ {
		if body, err = frameOf(level).Get(page); !errors.Is(err, host.ErrNewerFormat) || level == wire.MaxLevel {
			return body, level, err
		}
	}
}

// A page is one frame, whose body is
//
//	serial u64 | cluster u64 | epoch u64 | replica u16 | clean u8 | logs u8
//	per log: term u64 | vote u16 | asking u8 | floor u64 | held u64 | installed u64
//	members, to the end
type fixed struct {
	Serial, Cluster, Epoch uint64
	Replica                uint16
	Clean                  bool
	Logs                   uint8
}

func encode(page []byte, serial uint64, s State) error {
	if len(s.Logs) > maxLogs || len(s.Members) > maxMembers {
		return fmt.Errorf("%d logs and %d bytes of members exceed the limits of %d and %d",
			len(s.Logs), len(s.Members), maxLogs, maxMembers)
	}
	body, err := binary.Append(nil, binary.LittleEndian, fixed{serial, s.Cluster, s.Epoch, s.Replica, s.Clean, uint8(len(s.Logs))})
	if err != nil {
		return err
	}
	if body, err = binary.Append(body, binary.LittleEndian, s.Logs); err != nil {
		return err
	}
	frameOf(s.Level).Put(page, append(body, s.Members...))
	return nil
}

func decode(page []byte) (serial uint64, s State, err error) {
	body, level, err := unframe(page)
	if err != nil {
		return 0, State{}, err
	}
	var f fixed
	n, err := binary.Decode(body, binary.LittleEndian, &f)
	if err != nil || f.Logs > maxLogs {
		return 0, State{}, host.ErrDamaged
	}
	s = State{Cluster: f.Cluster, Replica: f.Replica, Level: level, Clean: f.Clean, Epoch: f.Epoch, Logs: make([]LogState, f.Logs)}
	m, err := binary.Decode(body[n:], binary.LittleEndian, s.Logs)
	if err != nil || len(body)-n-m > maxMembers {
		return 0, State{}, host.ErrDamaged
	}
	if members := body[n+m:]; len(members) > 0 {
		s.Members = bytes.Clone(members)
	}
	return f.Serial, s, nil
}
