package raftlog

import (
	"encoding/binary"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// step hands the library a message. Its effects reach the log's own fields only with the
// next drive, so that one drive serves a whole round. Code that needs them sooner drives first.
func (l *raftLog) step(m *pb.Message) {
	if l.rejoin.Admits(m.GetType()) {
		// Raft refuses only messages that it is right to lose, such as a response from a non-member.
		_ = l.raft.Step(m)
	}
}

// drive runs the library and the storage until neither can move.
func (l *raftLog) drive() {
	for {
		l.persist()
		if !l.raft.HasReady() {
			break
		}
		l.handle(l.raft.Ready())
	}
	l.save()
	l.store.DropStaged()
	if l.chain != nil {
		l.feedChain()
	}
}

// handle does the work that the library asks for.
func (l *raftLog) handle(rd raft.Ready) {
	if rd.HardState != nil {
		l.setHardState(rd.GetTerm(), uint16(rd.GetVote()), rd.GetCommit())
	}
	// This closes the gate, so it must come before the messages.
	l.save()
	if rd.SoftState != nil {
		l.setRole(rd.RaftState, uint16(rd.Lead))
	}
	for i, accepted := range rd.Entries {
		l.append(accepted, i == len(rd.Entries)-1)
	}
	for _, read := range rd.ReadStates {
		l.readsConfirmed = max(l.readsConfirmed, binary.LittleEndian.Uint64(read.RequestCtx))
	}
	for _, m := range rd.Messages {
		switch m.GetTo() {
		case raft.LocalAppendThread:
			l.gate.AwaitEntries(l.store.Appended(), m.Responses)
		case raft.LocalApplyThread:
			// The library is told that these are applied. Next hands them on at the state machine's own pace.
			l.stable = m.Entries[len(m.Entries)-1].GetIndex()
			l.step(m.Responses[0])
		default:
			l.dispatch(m)
		}
	}
	if l.delivered > l.stable || l.stable > l.commit || l.commit > l.store.Last() {
		invariant.Failf("log %d: delivered %d, stable %d, commit %d and last %d are out of order",
			l.cfg.Log, l.delivered, l.stable, l.commit, l.store.Last())
	}
	l.adoptCommitted()
	l.finishRejoining()
}

func (l *raftLog) setHardState(term uint64, vote uint16, commit uint64) {
	invariant.Assert(commit >= l.commit, "the commit index never goes back")
	if term != l.state.Term || vote != l.state.Vote {
		invariant.Assert(term != l.state.Term || l.state.Vote == 0, "a replica votes once in a term")
		l.state.Term, l.state.Vote, l.unsaved = term, vote, true
	}
	l.commit = commit
	if l.chain != nil && l.chain.Term() != term {
		l.chain = nil
	}
}

func (l *raftLog) setRole(role raft.StateType, lead uint16) {
	if role != l.role {
		l.chain = nil
		for _, p := range l.peers.All() {
			p.ResetProgress()
		}
	}
	l.role, l.lead = role, lead
}

// save starts to write the log's state to meta/, if it has changed.
func (l *raftLog) save() {
	if l.unsaved {
		l.state.AskingTerms, l.state.Floor, l.unsaved = l.rejoin.Asking(), l.rejoin.Floor(), false
		l.gate.AwaitSave(l.cfg.Host.Save(l.state))
	}
}

func (l *raftLog) append(accepted *pb.Entry, newest bool) {
	index := accepted.GetIndex()
	if index <= l.store.Last() {
		invariant.Assert(index > l.stable, "a committed entry is never replaced")
		l.members.Truncate(index)
		l.mender.Truncate(index)
	}
	if e := l.store.Append(accepted, newest, l.commit); e.Flags&payload.FlagMembers != 0 {
		l.members.Append(index, payload.Join(e.Spans))
	}
}

// persist moves entries towards the flashlog, and lets out the messages that waited for the disk.
func (l *raftLog) persist() {
	if l.gate.Saving() {
		held, open := l.gate.Saved(l.cfg.Host.Saved())
		if !open {
			// Entries wait too. Recovery takes an entry from a term that meta/ lacks as a sign of lost state.
			return
		}
		for _, m := range held {
			l.dispatch(m)
		}
	}
	l.store.Persist()
	durable := l.store.Durable()
	for batch := l.gate.NextDurable(durable); batch != nil; batch = l.gate.NextDurable(durable) {
		for _, m := range batch {
			l.dispatch(m)
		}
	}
}
