package state

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// Machine is a program's own replicated state. Its methods are never called at
// the same time, and must not keep their arguments.
type Machine interface {
	// Apply executes a command, and must be deterministic. Every replica sees one
	// log's commands in one order, but may interleave different logs differently.
	Apply(log int, command []byte) (result []byte)
	// Query answers a question and changes nothing.
	Query(query []byte) (result []byte)
	// Save writes the whole state.
	Save(w io.Writer) error
	// Restore replaces the whole state with what Save wrote. If nothing has been
	// saved, r is empty, and the state must become the initial one.
	Restore(r io.Reader) error
}

const machinePart = 1 << 20

// SaveMachine puts the Machine's state in the open batch. The store must be
// flushed with that batch as its last, and must persist nothing in between flushes. Otherwise
// a restart would find applied positions past the saved state, and skip the commands between.
func (s *State) SaveMachine() error {
	var saved bytes.Buffer
	if err := s.cfg.Machine.Save(&saved); err != nil {
		return fmt.Errorf("saving the state machine: %w", err)
	}
	s.batch.DeleteRange(store.Meta, []byte{tagMachine}, []byte{tagMachine + 1})
	var n uint32
	for part := range slices.Chunk(saved.Bytes(), machinePart) {
		s.batch.Put(store.Meta, be.AppendUint32([]byte{tagMachine}, n), part)
		n++
	}
	s.advanced = true
	return nil
}

func (s *State) restoreMachine() error {
	var saved bytes.Buffer
	err := scanMeta(s.cfg.Store, []byte{tagMachine}, "state machine", func(part, value []byte) bool {
		ok := len(part) == 4 && int(be.Uint32(part))*machinePart == saved.Len()
		saved.Write(value)
		return ok
	})
	switch {
	case err != nil:
		return err
	case s.cfg.Machine == nil && saved.Len() > 0:
		return errors.New("the store holds a custom state machine's state; open it with that state machine")
	case s.cfg.Machine == nil:
		return nil
	}
	size := saved.Len()
	if err := s.cfg.Machine.Restore(&saved); err != nil {
		return fmt.Errorf("restoring the state machine from %d saved bytes: %w", size, err)
	}
	return nil
}
