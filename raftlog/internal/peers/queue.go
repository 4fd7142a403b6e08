package peers

import (
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
)

// noticeDelay is how long a commit notice waits for an append, which would make it needless.
const noticeDelay = time.Millisecond

// queue is the messages that wait to go to one peer.
type queue struct {
	// ack is the highest acknowledgement of this round, which covers the others.
	ack *pb.Message
	// notice is an append with no entry, which only tells the commit index.
	notice    *pb.Message
	noticeDue time.Time
	// appends wait for their entries to be read back, or because the follower is spare.
	appends []*pb.Message
	// heartbeat is the newest that confirms reads. Its answer confirms the earlier ones too.
	heartbeat *pb.Message
}

// QueueAck keeps an acknowledgement for the end of the round.
func (p *Peer) QueueAck(m *pb.Message) {
	if p.ack == nil || m.GetTerm() != p.ack.GetTerm() || m.GetIndex() > p.ack.GetIndex() {
		p.ack = m
	}
}

// TakeAck removes and returns the queued acknowledgement, or nil.
func (p *Peer) TakeAck() (m *pb.Message) {
	if m = p.ack; m != nil {
		p.ack = nil
	}
	return m
}

// QueueNotice keeps an append that has no entry, in the hope that one with an entry follows.
func (p *Peer) QueueNotice(now time.Time, m *pb.Message) {
	if p.notice == nil {
		p.noticeDue = now.Add(noticeDelay)
	}
	p.thrift.hold(now, 0)
	p.notice = m
}

// TakeNotice removes and returns the commit notice if it is due, or nil.
func (p *Peer) TakeNotice(now time.Time) (m *pb.Message) {
	if p.notice == nil || now.Before(p.noticeDue) {
		return nil
	}
	if m, p.notice = p.notice, nil; len(p.appends) > 0 {
		return nil // it would overtake them, and the follower would reject it
	}
	return m
}

// OfferAppend reports whether an append may go at once. If it does not go, call QueueAppend.
func (p *Peer) OfferAppend(now time.Time, m *pb.Message) bool {
	p.notice = nil
	if n := len(p.appends); n > 0 && p.appends[n-1].GetIndex() >= m.GetIndex() {
		p.appends = nil // Raft has gone back, and will send these again
	}
	return !p.thrift.hold(now, len(m.Entries[0].Data)) && len(p.appends) == 0
}

// QueueAppend keeps the append that was last offered.
func (p *Peer) QueueAppend(m *pb.Message) { p.appends = append(p.appends, m) }

// NextAppend returns the oldest queued append, or nil.
func (p *Peer) NextAppend() *pb.Message {
	if len(p.appends) == 0 {
		return nil
	}
	return p.appends[0]
}

// PopAppend removes that append.
func (p *Peer) PopAppend() { p.appends = p.appends[1:] }

// DropAppends removes all queued appends, with or without an entry.
func (p *Peer) DropAppends() { p.appends, p.notice = nil, nil }

// HoldHeartbeat keeps a heartbeat that confirms reads if the follower is spare, and reports whether it did.
func (p *Peer) HoldHeartbeat(now time.Time, m *pb.Message) bool {
	if len(m.Context) == 0 || !p.thrift.hold(now, 0) {
		return false
	}
	p.heartbeat = m
	return true
}

// TakeHeartbeat removes and returns that heartbeat, or nil.
func (p *Peer) TakeHeartbeat() (m *pb.Message) {
	if m = p.heartbeat; m != nil {
		p.heartbeat = nil
	}
	return m
}

// Deadline returns when a queued message is next due, or latest if that is sooner.
func (s *Set) Deadline(latest time.Time) time.Time {
	for _, p := range s.list {
		due := p.thrift.dueAt
		if due.IsZero() && p.notice != nil {
			due = p.noticeDue
		}
		if !due.IsZero() && due.Before(latest) {
			latest = due
		}
	}
	return latest
}
