package state

import (
	"bytes"
	"encoding/binary"

	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// session is what makes one client's writes to one log exactly-once.
type session struct {
	id uint64
	// seq is the last request taken. The client has the answers up to acked.
	seq, acked uint64
	// active is the index at which it last took a request. touch orders sessions by when they last sent one.
	active, touch uint64

	// results[head:] are the answers above acked that are not plain successes:
	//
	//	{ seq varint | status u8 | data with varint length }...
	results []byte
	head    int

	// The last pieces requests are the start of a longer one, of size bytes so
	// far. Those are in joined, unless there are too many.
	pieces, size uint64
	joined       []byte

	links [orders]struct{ older, newer *session }

	dirty, stored, evicted bool
	// storedJoined is how much of joined the store holds.
	storedJoined int
}

// sessionTable is one log's sessions.
type sessionTable struct {
	log      int
	limits   *Limits
	progress *logProgress

	byID                    map[uint64]*session
	lists                   [orders]struct{ oldest, newest *session }
	resultBytes, pieceBytes int
	rewinds                 uint64

	dirty []*session
	// unsavedPieces is the bytes of pieces that have come since the last save.
	unsavedPieces int
	key, value    []byte
	buffers       joinBuffers
}

// turn is where a request stands in its session.
type turn uint8

const (
	turnNext      turn = iota // execute it
	turnRepeat                // executed before: repeat the answer
	turnForgotten             // executed, and the client has the answer
	turnRefused               // not now, or not in this session
)

// classify decides, without changing anything, whether a request in the entry
// at index is to be executed. If not, it fills in the answer.
func (t *sessionTable) classify(req *wire.Request, index uint64, answer *wire.Answer) (*session, turn) {
	s := t.byID[req.Session]
	expected := uint64(1)
	if s != nil {
		expected = s.seq + 1
	}
	switch {
	case s == nil && (req.Birth < t.progress.floor || req.Birth >= index):
		// It may have been here and been evicted, and then its requests may have run.
		answer.Status, answer.Aux = wire.StatusExpired, t.progress.floor
	case req.Seq < expected:
		// A stale StatusRewind can make a client resend pieces that it has acknowledged.
		if req.Seq <= s.acked && !req.More {
			return s, turnForgotten
		}
		answer.Status, answer.Data = s.result(req.Seq)
		return s, turnRepeat
	case req.Seq > expected && req.Acked >= expected:
		answer.Status, answer.Aux = wire.StatusRewind, expected
	case req.Seq > expected:
		answer.Status = wire.StatusGap
	case s != nil && s.resultBytes() > t.limits.SessionResultBytes && len(s.resultsAbove(req.Acked)) > t.limits.SessionResultBytes:
		answer.Status = wire.StatusBusy
	default:
		return s, turnNext
	}
	return s, turnRefused
}

func (s *session) resultBytes() int { return len(s.results) - s.head }

// resultsAbove returns the stored results of the requests after seq.
func (s *session) resultsAbove(seq uint64) []byte {
	rest := s.results[s.head:]
	for d := wire.NewDecoder(rest); d.Len() > 0 && d.Varint() <= seq; {
		d.U8()
		d.Bytes()
		rest = rest[len(rest)-d.Len():]
	}
	return rest
}

func (s *session) result(seq uint64) (wire.Status, []byte) {
	if d := wire.NewDecoder(s.resultsAbove(seq - 1)); d.Len() > 0 && d.Varint() == seq {
		return wire.Status(d.U8()), d.Bytes()
	}
	return wire.StatusDone, nil
}

// take records a request whose turn it was, with its answer. A nil s is a new session.
func (t *sessionTable) take(b *store.Batch, s *session, req *wire.Request, index uint64, answer *wire.Answer) {
	if s == nil {
		s = &session{id: req.Session}
		t.byID[s.id] = s
	}
	s.seq, s.active, s.acked = req.Seq, index, max(s.acked, req.Acked)

	t.resultBytes -= s.resultBytes()
	s.forgetAcked()
	if answer.Status != wire.StatusDone || len(answer.Data) > 0 {
		s.results = wire.AppendBytes(append(binary.AppendUvarint(s.results, req.Seq), byte(answer.Status)), answer.Data)
	}
	t.resultBytes += s.resultBytes()

	if req.More {
		t.addPiece(b, s, req.Body)
	} else if s.pieces > 0 {
		t.dropJoined(b, s)
		s.pieces, s.size = 0, 0
	}
	t.touch(s)
	t.shrink(b, s)
}

// touch makes s the last to be evicted or rewound.
func (t *sessionTable) touch(s *session) {
	t.progress.touches++
	s.touch = t.progress.touches
	t.markDirty(s)
	t.relist(s)
}

func (s *session) forgetAcked() {
	if len(s.results) == 0 {
		return
	}
	live := s.resultsAbove(s.acked)
	switch s.head = len(s.results) - len(live); {
	case cap(s.results) > 4*len(live)+512:
		s.results, s.head = bytes.Clone(live), 0
	case s.head >= len(live):
		s.results, s.head = s.results[:copy(s.results, live)], 0
	}
}

func (t *sessionTable) addPiece(b *store.Batch, s *session, body []byte) {
	s.pieces++
	if s.size += uint64(len(body)); s.size > wire.MaxBatch {
		t.dropJoined(b, s) // its last piece will be refused
		return
	}
	if s.joined == nil {
		t.buffers.lend(s)
	}
	s.joined = append(s.joined, body...)
	t.pieceBytes += len(body)
	t.unsavedPieces += len(body)
}

// shrink brings the table back within its limits, at the cost of any session but keep.
func (t *sessionTable) shrink(b *store.Batch, keep *session) {
	for len(t.byID) > t.limits.Sessions && t.lists[byUse].oldest != keep {
		t.evict(b, t.lists[byUse].oldest)
	}
	for t.resultBytes > t.limits.ResultBytes && t.lists[withLargeResults].oldest != keep {
		t.evict(b, t.lists[withLargeResults].oldest)
	}
	for t.pieceBytes > t.limits.PieceBytes && t.lists[withPieces].oldest != keep {
		t.rewind(b, t.lists[withPieces].oldest)
	}
}

func (t *sessionTable) evict(b *store.Batch, s *session) {
	t.progress.floor = max(t.progress.floor, s.active)
	t.dropJoined(b, s)
	t.resultBytes -= s.resultBytes()
	s.results, s.head, s.evicted = nil, 0, true
	for order := range orders {
		t.unlist(s, order)
	}
	delete(t.byID, s.id)
	if s.stored {
		b.Delete(store.Meta, t.sessionKey(tagSession, s.id))
	}
}

// rewind drops a half-joined request. Nothing of it has run, so it can be sent again.
func (t *sessionTable) rewind(b *store.Batch, s *session) {
	t.dropJoined(b, s)
	t.unlist(s, withPieces)
	s.seq -= s.pieces
	s.acked, s.pieces, s.size = min(s.acked, s.seq), 0, 0
	t.markDirty(s)
	t.rewinds++
}

func (t *sessionTable) markDirty(s *session) {
	if !s.dirty {
		s.dirty = true
		t.dirty = append(t.dirty, s)
	}
}

// order names a list of sessions, least recently used first. There is one for each limit.
type order int

const (
	byUse order = iota
	withLargeResults
	withPieces
	orders
)

// relist makes s the newest of the lists that it belongs in.
func (t *sessionTable) relist(s *session) {
	// If the results are over their limit, some session has more than its share. Only those pay.
	share := t.limits.ResultBytes / t.limits.Sessions
	for o, member := range [orders]bool{true, s.resultBytes() > share, len(s.joined) > 0} {
		t.unlist(s, order(o))
		if !member {
			continue
		}
		list := &t.lists[o]
		if s.links[o].older = list.newest; list.newest != nil {
			list.newest.links[o].newer = s
		} else {
			list.oldest = s
		}
		list.newest = s
	}
}

func (t *sessionTable) unlist(s *session, o order) {
	list, link := &t.lists[o], &s.links[o]
	switch {
	case link.older != nil:
		link.older.links[o].newer = link.newer
	case list.oldest == s:
		list.oldest = link.newer
	default:
		return
	}
	if link.newer != nil {
		link.newer.links[o].older = link.older
	} else {
		list.newest = link.older
	}
	link.older, link.newer = nil, nil
}
