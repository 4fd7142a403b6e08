package raftlog

import (
	"errors"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/flashlog"
	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/meta"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/internal/testkit/simdisk"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/fixture"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// unreadable is a flashlog whose reads fail.
type unreadable struct {
	flash.Log
	err error
}

func (u unreadable) Read(int, uint64) (flash.Record, []byte, error) {
	return flash.Record{}, nil, u.err
}

// A log that skipped one would go on counting quorums by the old membership.
func TestRecoveryNeverSkipsAChangeOfMembership(t *testing.T) {
	cfg := flash.Config{FS: simdisk.New(1), Dir: "/flashlog", Runner: new(host.Queue), Logs: 1, FileSize: 32 << 10}
	if err := flashlog.Create(cfg); err != nil {
		t.Fatal(err)
	}
	f, inFlash, err := flashlog.Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	change := fixture.Voters(2, 1, 2).AppendItem(nil)
	slot := nvm.Slot{Index: 1, Term: 1, Sum: host.Checksum(0, change), Flags: payload.FlagMembers}
	found := consensus.Found{
		State: meta.LogState{Term: 1}, Members: fixture.Voters(1, 1), Flash: f, InFlash: inFlash,
		InRing:     nvm.RecoveredLog{Entries: []nvm.RecoveredEntry{{Slot: slot, Payload: change}}},
		RecordLoss: errors.New,
	}
	if start, err := Recover(found); err != nil || len(start.Changes) != 1 || start.Changes[0].Members.Version != 2 {
		t.Errorf("a sound change: recovered %+v, %v", start, err)
	}

	found.Flash = unreadable{f, host.ErrDamaged}
	if start, err := Recover(found); err != nil || len(start.Changes) != 1 || len(start.Damaged) != 1 {
		t.Errorf("a damaged change is not left to be mended: recovered %+v, %v", start, err)
	}

	found.Flash = unreadable{f, syscall.EIO}
	if start, err := Recover(found); !errors.Is(err, syscall.EIO) {
		t.Errorf("after a failed read: recovered %+v, %v", start, err)
	}
}
