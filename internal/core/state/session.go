package state

import (
	"bytes"
	"encoding/binary"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// session makes one client's writes to one log run exactly once. They are numbered, and
// run only in that order, so a retry can be told from a new request and given the old answer.
type session struct {
	id uint64
	// seq is the last request that was recorded. The client has the answers up to acked.
	seq, acked uint64
	// active is the index of that request. touch orders sessions by when they last sent one.
	active, touch uint64

	// results[head:] are the answers above acked that are not plain successes:
	//
	//	{ seq varint | status u8 | data with varint length }...
	results []byte
	head    int

	// A request that is larger than a datagram comes in pieces, each with a seq of its own.
	// These are how many have come and their size. joined has their bytes, unless those are over the limit.
	pieces, size uint64
	joined       []byte

	links [orders]struct{ older, newer *session }

	// dirty says that the next Seal must save it, and stored that an earlier one has.
	dirty, stored, evicted bool
	// storedJoined is how much of joined the store holds.
	storedJoined int
}

// sessionTable is one log's sessions. Evictions are part of the replicated state: if
// replicas evicted different sessions, one would execute a request that another refused.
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
	case s == nil && (req.Birth < t.progress.lastEvicted || req.Birth >= index):
		// It may have been here and been evicted, and then its requests may have run.
		answer.Status, answer.Aux = wire.StatusExpired, t.progress.lastEvicted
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

// record notes a request that was next in its session, with its answer. A nil s is a new session.
func (t *sessionTable) record(b *store.Batch, s *session, req *wire.Request, index uint64, answer *wire.Answer) {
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

// touch makes s the most recently used, and so the last to lose its place or its pieces.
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

// evict forgets a session. Raising lastEvicted keeps it from coming back as a new one,
// whose first request would run a second time.
func (t *sessionTable) evict(b *store.Batch, s *session) {
	t.progress.lastEvicted = max(t.progress.lastEvicted, s.active)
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

// check recomputes what the table keeps up to date as it goes. A restart recomputes it too,
// so after a drift a restarted replica would evict other sessions than its peers.
func (t *sessionTable) check() {
	var listed, resultBytes, pieceBytes int
	for s := t.lists[byUse].oldest; s != nil; s = s.links[byUse].newer {
		invariant.Assert(t.byID[s.id] == s && !s.evicted, "only live sessions are listed")
		listed, resultBytes, pieceBytes = listed+1, resultBytes+s.resultBytes(), pieceBytes+len(s.joined)
	}
	if listed != len(t.byID) || resultBytes != t.resultBytes || pieceBytes != t.pieceBytes {
		invariant.Failf("log %d lists %d sessions with %d bytes of results and %d of pieces, but counts %d, %d and %d",
			t.log, listed, resultBytes, pieceBytes, len(t.byID), t.resultBytes, t.pieceBytes)
	}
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
	// If the results are over their limit, some session has more than an equal share.
	// Only such sessions are evicted for that.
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
