// Package meta keeps what a replica must remember apart from its logs: who it
// is, and its terms and votes.
package meta

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// LogState is what Raft and recovery need to know about one log.
type LogState struct {
	Term uint64
	Vote uint16
	// Asking is set while the replica may have forgotten a term or a vote.
	Asking bool
	// Floor is the highest term that its peers then reported. It is 0 again once the
	// log holds a committed entry of a later term, and until then it does not vote.
	Floor uint64
	// Held is a committed index that the log has had. One that ends earlier has lost entries.
	Held uint64
	// Installed is the index of the last checkpoint, which the log need not reach.
	Installed uint64
}

// State is the content of the file.
type State struct {
	Cluster uint64
	Replica uint16
	// Level is the highest level of anything in the folder, and the version of the file. 0 is the first.
	Level wire.Level
	// Clean says that the rings hold nothing that the flashlog lacks.
	Clean bool
	// Epoch names the rings of the last run, or is 0 if it had none.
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

// unframe returns a page's body, and the lowest level that can read it.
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
