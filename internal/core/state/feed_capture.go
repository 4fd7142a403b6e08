package state

import (
	"encoding/binary"

	feed "github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/store"
)

// The feed is copied from the open batch after each command, when nothing can take its changes back.
// So an op needs no code for the feed, and a row is an effect: an increment is a put of its sum.

// pieceBytes is the size at which a record starts another piece. It shows in the store.
const pieceBytes = 64 << 10

// recorder builds the current entry's record.
type recorder struct {
	// from is where the batch's changes that have yet to be captured begin.
	from store.Mark
	// nested says that ops are running inside another, which may yet take them back.
	nested bool
	// expiring marks the deletes that are captured as expiries.
	expiring bool

	// The open record has count rows, the last of which are in rows and make up no piece yet.
	time, transaction uint64
	count, stored     uint64
	rows, piece       []byte

	written FeedStats
}

// capture adds the changes since the last call to the feed, as one batch at the current time.
func (s *State) capture() {
	if f := &s.feed; f.on && !f.nested && f.from != s.batch.Mark() {
		s.captureAt(s.now(), 0)
	}
}

// skipCapture leaves the changes since the last capture out of the feed.
func (s *State) skipCapture() { s.feed.from = s.batch.Mark() }

func (s *State) captureAt(time, transaction uint64) {
	f, end := &s.feed, s.batch.Mark()
	if time != f.time || transaction != f.transaction {
		s.closeRecord()
		f.time, f.transaction = time, transaction
	}
	row := feed.Row{First: true}
	for at := f.from; at != end; {
		if row.Change, at, _ = s.batch.Next(at); row.Family != store.Keys && !carried(&row.Change) {
			continue
		}
		row.Expired = f.expiring && row.Family == store.Keys && row.Kind == store.Delete
		row.Unbounded = row.Family == store.Keys && row.Kind == store.DeleteRange && s.aboveEveryKey(row.Value)
		s.addRow(&row)
		row.First = false
	}
	s.skipCapture()
}

// carried reports whether a change outside the Keys family is of users' data, and not bookkeeping.
func carried(c *store.Change) bool {
	if c.Family == store.Streams {
		return c.Key[0] != tagPiece && !isQueued(c.Key)
	}
	switch c.Key[0] {
	case tagProgress, tagMembers, tagSession, tagPieces, tagMachine, tagSetting, tagPrepared, tagDecision, tagMap, tagFeed, tagNeighbour:
		return false
	}
	return true
}

// aboveEveryKey reports whether a range deletion that ends there leaves no key after it, in any shard.
func (s *State) aboveEveryKey(end []byte) bool {
	size := uint64(len(end))
	return len(s.progress.shard.Range.To) == 0 && size >= uint64(len(aboveAll(s.progress.highBytes))) && highBytesOf(end) == size
}

func (s *State) addRow(row *feed.Row) {
	f := &s.feed
	if f.rows, f.count = row.Append(f.rows), f.count+1; len(f.rows) >= pieceBytes {
		s.closePiece()
	}
}

func (s *State) closePiece() {
	f, log := &s.feed, s.entry.log
	// A transaction that was prepared for longer than the feed lasts has no reader left.
	if f.count > f.stored && f.time >= f.floors[log] {
		f.piece = append(binary.AppendUvarint(f.piece[:0], f.count-f.stored), f.rows...)
		s.key = pieceKey(s.key[:0], log, f.time, f.transaction, f.count)
		s.batch.Put(store.Streams, s.key, f.piece)
		f.wrote(log, f.time)
		f.written.Rows, f.written.Bytes = f.written.Rows+f.count-f.stored, f.written.Bytes+uint64(len(f.piece))
	}
	if f.stored, f.rows = f.count, f.rows[:0]; cap(f.rows) > 4*pieceBytes {
		f.rows, f.piece = nil, nil
	}
}

func (s *State) closeRecord() {
	s.closePiece()
	s.feed.count, s.feed.stored = 0, 0
}

// describeStreams puts the descriptions of the streams that a request has touched into the open batch,
// for the feed to capture. Otherwise they are written only at a Seal, which differs among replicas.
func (s *State) describeStreams(touched []*stream) {
	if s.feed.on {
		for _, st := range touched {
			s.saveDescription(st)
		}
	}
}
