package state

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	feed "github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// feedHead says where the feed stands in this state.
func (v *View) feedHead() (feed.Head, feedProgress, error) {
	p := v.Progress
	f, times, found, err := readFeedProgress(v.Store)
	if err == nil && !found { // it has never been on here, or the store has just been restored
		values, unread := readSettings(v.Store)
		f.on, f.keep, err = values.Feed() != 0, values.Feed(), unread
	}
	if p.sharded() {
		times = p.times
	}
	h := feed.Head{
		Shard: p.shard.ID, Generation: p.shard.Generation, Retired: p.shard.Retired, Range: p.shard.Range, On: f.on,
		Floor: slices.Max(f.floors[:]), Reached: slices.Min(times[:max(p.count, 1)]), Latest: slices.Max(times[:]),
		Last: slices.Max(f.lasts[:]), Reshaped: f.reshaped, Keep: f.keep,
	}
	for _, x := range v.Locks.All() {
		if x.Writes && (h.Prepared == 0 || x.Time < h.Prepared) {
			h.Prepared = x.Time
		}
	}
	return h, f, err
}

// FeedTimes returns, for each log of a store, the hybrid time at which its data is what the feed makes of
// it. There is none while the feed is off, or a transaction that is prepared may yet get an earlier time.
func FeedTimes(r store.Reader, p *Progress) (times wire.Vector, ok bool, err error) {
	f, times, _, err := readFeedProgress(r)
	if err != nil || !f.on {
		return times, false, err
	}
	if ok = true; p.sharded() {
		times = p.times
		err = r.Scan(store.Meta, []byte{tagPrepared}, []byte{tagPrepared + 1}, func(_, value []byte) bool {
			d := wire.NewDecoder(value)
			ok = !d.Prepared().Writes
			return ok
		})
	}
	return times, ok, err
}

// readFeed answers an OpFeed. It reports idle if the reader would learn nothing from the answer.
func (v *View) readFeed(op *wire.Op) (result wire.Result, idle bool, err error) {
	request, err := feed.ParseRequest(op.Value)
	if err != nil {
		return refusal("the request for the feed is malformed"), false, nil //nolint:nilerr // the client's error, not the replica's
	}
	head, progress, err := v.feedHead()
	if err != nil {
		return wire.Result{}, false, err
	}
	page := feed.Page{Head: head, Next: request.From}
	if head.On && request.From.Time >= head.Floor {
		if head.Reshaped >= request.From.Time {
			err = scanNeighbours(v.Store, func(n feed.Neighbour) {
				if n.Time >= request.From.Time {
					page.Neighbours = append(page.Neighbours, n)
				}
			})
		}
		if end := feed.After(head.Resolved()); err == nil && request.From.Before(end) {
			page.Next = end
			err = v.fillPage(&page, &request, &progress, min(cmp.Or(op.Bytes, wire.PageBytes), maxPageBytes))
		}
		idle = page.Next == request.From && head.Last <= request.Seen
	}
	size := wire.MaxBoundary
	for i := range page.Pieces {
		size += len(page.Pieces[i].Rows) + 4*binary.MaxVarintLen64
	}
	return wire.Result{Data: page.Append(make([]byte, 0, size))}, idle, err
}

// fillPage merges the logs' pieces before the page's Next, which it moves back until they fit.
func (v *View) fillPage(page *feed.Page, request *feed.Request, progress *feedProgress, budget uint64) error {
	var logs []int
	for log := range v.Progress.count {
		if progress.lasts[log] >= request.From.Time {
			logs = append(logs, log)
		}
	}
	for _, log := range logs {
		if err := v.readPieces(page, request, log, budget/uint64(len(logs))); err != nil {
			return err
		}
	}
	slices.SortFunc(page.Pieces, func(a, b feed.Piece) int { return a.At.Compare(b.At) })
	// Each log's last piece may be far over its share.
	var size uint64
	for i, p := range page.Pieces {
		if size >= budget && p.At.Before(page.Next) {
			page.Next = p.At
		}
		if size += uint64(len(p.Rows)); !p.At.Before(page.Next) {
			page.Pieces = page.Pieces[:i]
			break
		}
	}
	return nil
}

// readPieces adds what a log has for a page, and reads about budget bytes to find it.
func (v *View) readPieces(page *feed.Page, request *feed.Request, log int, budget uint64) error {
	from := request.From
	// Of the record at the position's time, this log has all, some or nothing left to give.
	first := uint64(0)
	switch cmp.Or(cmp.Compare(page.Shard, from.Shard), cmp.Compare(uint8(log), from.Log)) {
	case 0:
		first = from.Row + 1
	case -1:
		first = math.MaxUint64
	}
	var (
		read   uint64
		broken bool
	)
	start, end := pieceKey(nil, log, from.Time, from.Transaction, first), pieceKey(nil, log, page.Next.Time, math.MaxUint64, math.MaxUint64)
	err := v.Store.Scan(store.Streams, start, end, func(key, value []byte) bool {
		piece, ok := parsePiece(key, value, page.Shard)
		if broken = !ok; broken || !piece.At.Before(page.Next) {
			return false
		}
		if read > budget {
			page.Next = piece.At
			return false
		}
		read += uint64(len(key) + len(value))
		kept, rows := 1, make([]byte, 0, len(piece.Rows))
		if request.Raw {
			piece.Rows = append(rows, piece.Rows...)
		} else {
			piece.Rows, kept, ok = feed.AppendTouching(rows, piece.Rows, request.Keys)
		}
		// Even with no row for this reader, a later piece of a record may show that a batch has ended.
		if broken = !ok; kept > 0 || piece.At.Row > 0 {
			page.Pieces = append(page.Pieces, piece)
		}
		return !broken
	})
	if err == nil && broken {
		err = malformed("record of the feed")
	}
	return err
}

func parsePiece(key, value []byte, shard uint16) (feed.Piece, bool) {
	const keySize = 2 + 3*8
	count, n := binary.Uvarint(value)
	if len(key) != keySize || n <= 0 || count > be.Uint64(key[18:]) {
		return feed.Piece{}, false
	}
	at := feed.Position{Time: be.Uint64(key[2:]), Transaction: be.Uint64(key[10:]), Shard: shard, Log: key[1], Row: be.Uint64(key[18:]) - count}
	return feed.Piece{At: at, Rows: value[n:]}, true
}
