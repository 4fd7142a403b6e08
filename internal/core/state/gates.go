package state

import "github.com/eyewall-io/eyewall/internal/core/wire"

// Nothing queues for a lock, so under steady load whoever needs many locks, or an exclusive one where
// readers overlap, would never find them free. Such a one closes a gate, which holds off new prepares
// until it has had its turn.

// gateMillis is how long a gate stays closed if its owner does not come back.
const gateMillis = 100

// gate is closed until a time in its log's entries. The owner is a session or a transaction.
//
//	until varint | owner varint
type gate struct{ until, owner uint64 }

func (g *gate) close(clock, owner uint64) { *g = gate{clock + gateMillis, owner} }

func (g *gate) closed(clock uint64) bool {
	return clock < g.until && g.until-clock <= gateMillis // the clock may have been set back
}

func (g *gate) openFor(owner uint64) {
	if g.owner == owner {
		*g = gate{}
	}
}

// gates has one for transactions that write, and for those that read one in each log: a plain write
// closes that of its own, since replicas would disagree on the order of two logs' changes to one.
type gates struct {
	writers gate
	readers [wire.MaxLogs]gate
}

func (gs *gates) append(dst []byte, logs int) []byte {
	dst = wire.AppendVarints(dst, gs.writers.until, gs.writers.owner)
	for _, g := range gs.readers[:logs] {
		dst = wire.AppendVarints(dst, g.until, g.owner)
	}
	return dst
}

func parseGates(d *wire.Decoder, logs int) (gs gates) {
	gs.writers = gate{d.Varint(), d.Varint()}
	for log := range logs {
		gs.readers[log] = gate{d.Varint(), d.Varint()}
	}
	return gs
}

// clock is the current entry's own time. The log's clock will not do: it stands still for up to a
// minute under a leader whose clock is behind the last one's, and a gate would stay closed for as long.
func (s *State) clock() uint64 { return s.logs[s.entry.log].entryTime }

// readersGate is that of the current entry's log.
func (s *State) readersGate() *gate { return &s.progress.gates.readers[s.entry.log] }

// heldOff reports whether a gate keeps a transaction from preparing. A writer that is keeping the
// readers out goes first, or each would wait for the other's gate.
func (s *State) heldOff(x *wire.Prepared) bool {
	gs := &s.progress.gates
	if x.Writes {
		return gs.writers.closed(s.clock()) && s.readersGate().owner != x.ID
	}
	for log := range s.logs {
		if gs.readers[log].closed(s.logs[log].entryTime) {
			return true
		}
	}
	return false
}
