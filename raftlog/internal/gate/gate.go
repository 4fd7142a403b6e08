// Package gate holds Raft's messages back until what they claim is durable.
//
// A Gate owns the waiting messages, and runs on the log's lane. It keeps two rules:
//   - An acknowledgement waits until its entries are durable. Otherwise a leader could
//     commit an entry that a power cut then takes from most of its quorum.
//   - No message passes while a new term or vote is being saved. Otherwise a replica
//     could crash, forget its vote, and help to elect a second leader in the same term.
package gate

import (
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
)

// maxHeld bounds the messages that pile up while a disk hangs. Raft tolerates their loss.
const maxHeld = 256

// Gate is ready to use as its zero value.
type Gate struct {
	// waiting is ordered by the number of entries that each batch needs.
	waiting []batch
	// saving is the ticket of the save that is under way, or 0. held waits for it.
	saving uint64
	held   []*pb.Message
}

type batch struct {
	needs    uint64
	messages []*pb.Message
}

// AwaitEntries keeps messages until the first count entries that were ever appended are durable.
func (g *Gate) AwaitEntries(count uint64, messages []*pb.Message) {
	if len(messages) == 0 {
		return
	}
	n := len(g.waiting)
	if n == 0 || g.waiting[n-1].needs < count {
		g.waiting = append(g.waiting, batch{count, messages})
		return
	}
	last := &g.waiting[n-1]
	invariant.Assert(last.needs == count, "the count of appended entries never goes back")
	if last.messages = append(last.messages, messages...); len(last.messages) > maxHeld {
		// The leader repeats its appends, so these can go. Raft's messages to itself
		// would not come again, and are few while nothing is appended.
		last.messages = slices.DeleteFunc(last.messages, func(m *pb.Message) bool {
			return m.GetType() == pb.MsgAppResp && m.GetTo() != m.GetFrom()
		})
	}
}

// NextDurable removes and returns the oldest batch of messages that needs no more than durable entries, or nil.
func (g *Gate) NextDurable(durable uint64) []*pb.Message {
	if len(g.waiting) == 0 || g.waiting[0].needs > durable {
		return nil
	}
	messages := g.waiting[0].messages
	g.waiting = slices.Delete(g.waiting, 0, 1)
	return messages
}

// AwaitSave closes the gate until the save with this ticket is durable.
func (g *Gate) AwaitSave(ticket uint64) { g.saving = ticket }

// Saving reports whether the gate is closed for a save.
func (g *Gate) Saving() bool { return g.saving != 0 }

// Hold takes a message for another replica if the gate is closed, and reports whether it was.
func (g *Gate) Hold(m *pb.Message) bool {
	if g.saving != 0 && len(g.held) < maxHeld {
		g.held = append(g.held, m)
	}
	return g.saving != 0
}

// Saved opens the gate if the awaited save is among those through ticket, and returns what it held.
func (g *Gate) Saved(ticket uint64) (held []*pb.Message, open bool) {
	if ticket < g.saving {
		return nil, false
	}
	held, g.held, g.saving = g.held, nil, 0
	return held, true
}
