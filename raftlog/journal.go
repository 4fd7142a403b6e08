package raftlog

import (
	"encoding/binary"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/nvm"
)

// journal is the entries on their way to the flashlog, oldest first, and the
// messages that must wait until they are durable. Entries that a later leader
// has superseded stay in it: both levels are append-only.
type journal struct {
	entries []*entry
	// Of these, the first ringed are in the ring, and the first copied are in a segment.
	ringed, copied int
	// done counts the entries that have left.
	done uint64

	waiting []promise
	// saving is the ticket of a term or vote that is not yet durable, or 0.
	saving uint64
	// muted is the messages that wait for it.
	muted []*pb.Message

	progress uint64
	movedAt  time.Time
}

// promise is messages that may go once so many entries are durable.
type promise struct {
	after    uint64
	messages []*pb.Message
}

// maxMuted bounds what waits on a disk that hangs. Raft tolerates the loss.
const maxMuted = 256

// drive runs Raft and the journal until neither can move.
func (l *raftLog) drive() {
	for {
		l.persist()
		if !l.raft.HasReady() {
			break
		}
		l.handle(l.raft.Ready())
	}
	l.save()
	for _, e := range l.staged {
		l.drop(e) // Raft had it already, or refused it
	}
	l.staged = l.staged[:0]
}

func (l *raftLog) handle(rd raft.Ready) {
	if rd.HardState != nil {
		if term, vote := rd.GetTerm(), uint16(rd.GetVote()); term != l.state.Term || vote != l.state.Vote {
			l.state.Term, l.state.Vote, l.unsaved = term, vote, true
		}
		l.commit = rd.GetCommit()
	}
	l.save()
	if rd.SoftState != nil {
		l.setRole(rd.RaftState, uint16(rd.Lead))
	}
	for i, described := range rd.Entries {
		l.append(described, i == len(rd.Entries)-1)
	}
	for _, read := range rd.ReadStates {
		l.confirmed = max(l.confirmed, binary.LittleEndian.Uint64(read.RequestCtx))
	}
	for _, m := range rd.Messages {
		switch m.GetTo() {
		case raft.LocalAppendThread:
			l.journal.promise(m.Responses)
		case raft.LocalApplyThread:
			// Next hands the entries on at the state machine's own pace.
			l.stable = m.Entries[len(m.Entries)-1].GetIndex()
			l.step(m.Responses[0])
		default:
			l.dispatch(m)
		}
	}
	l.commitChanges()
	l.checkCaughtUp()
}

func (j *journal) promise(messages []*pb.Message) {
	after := j.done + uint64(len(j.entries))
	switch n := len(j.waiting); {
	case len(messages) == 0:
	case n > 0 && j.waiting[n-1].after == after:
		last := &j.waiting[n-1]
		last.messages = append(last.messages, messages...)
		if len(last.messages) > maxMuted {
			// Keep Raft's notes to itself, which are few while nothing is appended.
			last.messages = slices.DeleteFunc(last.messages, func(m *pb.Message) bool { return m.GetType() == pb.MsgAppResp && m.GetTo() != m.GetFrom() })
		}
	default:
		j.waiting = append(j.waiting, promise{after, messages})
	}
}

func (l *raftLog) save() {
	if l.unsaved {
		l.journal.saving, l.unsaved = l.cfg.Host.Save(l.state), false
	}
}

// append finds the payload of an entry that Raft has accepted, and logs it.
func (l *raftLog) append(described *pb.Entry, newest bool) {
	index, term := described.GetIndex(), described.GetTerm()
	var e *entry
	switch i := slices.IndexFunc(l.staged, func(e *entry) bool { return e.Index == index && e.Term == term }); {
	case i >= 0:
		e = l.staged[i]
		l.staged = slices.Delete(l.staged, i, i+1)
	case newest && l.proposed != nil:
		e = l.proposed
	case len(described.Data) == 0:
		e = l.hold(nil, 0, 0)
	default:
		panic("raftlog: Raft accepted an entry that has no payload")
	}
	e.Index, e.Term, e.commit, e.raft = index, term, min(l.commit, index), described
	if index <= l.store.last {
		l.changes = slices.DeleteFunc(l.changes, func(c consensus.Change) bool { return c.Index >= index })
		l.forgetWounds(func(w *wound) bool { return w.index >= index })
	}
	l.store.append(e)
	e.holders++
	l.journal.entries = append(l.journal.entries, e)
	if e.flags&flagMembers != 0 {
		l.changes = append(l.changes, changeOf(index, join(e.Spans)))
	}
}

// persist moves entries down the two levels, and keeps the promises that are due.
func (l *raftLog) persist() {
	j := &l.journal
	// Nothing may show a term or a vote that a crash could take back.
	if j.saving != 0 {
		if l.cfg.Host.Saved() < j.saving {
			return
		}
		muted := j.muted
		j.saving, j.muted = 0, nil
		for _, m := range muted {
			l.dispatch(m)
		}
	}
	l.drain(len(j.entries))
	durable := j.done + uint64(j.ringed)
	for len(j.waiting) > 0 && j.waiting[0].after <= durable {
		messages := j.waiting[0].messages
		j.waiting = slices.Delete(j.waiting, 0, 1)
		for _, m := range messages {
			l.dispatch(m)
		}
	}
}

// drain frees what has landed in the flashlog, and moves the first n entries on.
func (l *raftLog) drain(n int) {
	j, ring := &l.journal, l.cfg.Ring
	if len(j.entries) == 0 {
		return
	}
	landed := 0
	for durable := l.cfg.Flash.Durable(); landed < j.copied && j.entries[landed].ticket <= durable; {
		landed++
	}
	if landed > 0 {
		if ring != nil {
			// The slots go before their buffers, or recovery would follow them into other packets.
			ring.Release(landed)
			j.ringed -= landed
		}
		for _, e := range j.entries[:landed] {
			e.drained = true
			l.drop(e)
		}
		j.entries, j.copied, j.done = slices.Delete(j.entries, 0, landed), j.copied-landed, j.done+uint64(landed)
	}

	n -= landed
	if ring != nil {
		for ; j.ringed < n; j.ringed++ {
			e := j.entries[j.ringed]
			if !ring.Append(nvm.Slot{Index: e.Index, Term: e.Term, Commit: e.commit, Sum: e.sum, Flags: e.flags}, e.owned) {
				break
			}
		}
		n = j.ringed
	}
	for ; j.copied < n; j.copied++ {
		e := j.entries[j.copied]
		ticket, ok := l.cfg.Flash.Append(e.record(l.cfg.Log), e.Spans)
		if !ok {
			break
		}
		e.ticket = ticket
	}
}

func (l *raftLog) Drain() error {
	for j := &l.journal; j.ringed > 0; {
		done := j.done
		l.drain(j.ringed)
		if err := l.cfg.Flash.Sync(); err != nil {
			return err
		}
		if l.drain(j.ringed); j.done == done && j.copied == 0 {
			return noRoom(l.cfg.Flash)
		}
	}
	return nil
}

func (l *raftLog) Undrained() (entries int, urgent bool) {
	const comfortable = 512
	j := &l.journal
	entries = len(j.entries)
	return entries, entries > j.ringed || entries > comfortable || entries > 0 && l.store.held > l.cfg.Share/4 || l.mending.writing
}

func (l *raftLog) watchJournal() {
	j := &l.journal
	if len(j.entries) == 0 && j.saving == 0 || j.done != j.progress || j.movedAt.IsZero() {
		j.progress, j.movedAt = j.done, l.now
	}
}

func (l *raftLog) Stuck() time.Duration { return l.now.Sub(l.journal.movedAt) }
