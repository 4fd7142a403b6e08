// Package feed reads the change feed: it merges the shards' records into one order, and cuts that
// into batches. docs/feed.md has the protocol.
//
// A Reader belongs to one thread. It reads no clock and waits for nothing, so the simulator runs it
// as it is. Its calls complete on the client's poller, which only marks them as done.
//
// These always hold:
//
//   - A row is given only when every shard that could have an earlier one has been read past it.
//   - The shards being read include every owner that the keys have had since the Reader's position.
//     It starts from the present owners, and each page names the shards that ranges came from or went to.
//   - A shard that cannot give all that it wrote since that position ends the Reader with an error.
package feed

import (
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Position is a place in the feed. A Reader that starts from one gives the rows at and after it.
type Position = record.Position

// After returns the position that follows every change up to a hybrid time.
func After(time uint64) Position { return record.After(time) }

// These end a Reader. After any other error it may be used again, and goes on where it was.
var (
	ErrOff    = errors.New("the feed is off: turn it on with `eyewall set feed DURATION`")
	ErrTooOld = errors.New("the feed no longer goes back that far")
)

// Options says what to read.
type Options struct {
	// From is where to start. The zero Position means now: after every change that has been
	// acknowledged, and before any that begins once the Reader has Started.
	From Position
	// Raw asks for all rows, those of streams and deadlines too. Otherwise there are only the changes
	// to Keys, with range deletions cut down to those.
	Raw  bool
	Keys wire.Range
	// UntilNow ends the Reader once it has given every change that was acknowledged before it began.
	UntilNow bool
	// Pulse, if set, keeps the position moving about that often while nothing changes. Each time costs
	// an entry in every shard.
	Pulse time.Duration
	// PageBytes, if set, replaces the size of a page.
	PageBytes uint64
}

// Row is a change, and the position that follows it.
type Row struct {
	record.Row
	Next Position
}

// Batch is the rows of one command, or of one transaction over shards, in order. What a request adds
// to streams follows its commands as a batch of its own, at the same time. So a copy that has streams
// is consistent once it has all the batches of a time.
type Batch struct {
	// Time is a hybrid time, in Unix nanoseconds. It never goes back, and several batches may share it.
	Time uint64
	// Transaction is 0 unless the batch was over several shards.
	Transaction uint64
	// Rows is valid until the Reader is next used, but the keys and values may be kept. A Batch
	// with no rows only says that Next has moved on.
	Rows []Row
	// Next is where to resume. Every change up to Next.Resolved() has been given.
	Next Position
}

// Calls is the part of a caller.Caller that a Reader uses.
type Calls interface {
	ReadOp(*wire.Op, caller.Call, caller.ReadOptions) error
	WriteOp(*wire.Op, caller.Call) error
}
