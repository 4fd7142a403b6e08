package client

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// Errors that end a watch.
var (
	// ErrFeedOff means that the cluster keeps no changes: see `eyewall set feed`.
	ErrFeedOff = feed.ErrOff
	// ErrTooOld means that changes which the watch needs are no longer kept, or were made while the feed
	// was off. Start again with a snapshot.
	ErrTooOld = feed.ErrTooOld
)

// WatchOptions says what to watch. With none, it is every change from now on.
type WatchOptions struct {
	// Prefix selects the keys that start with it.
	Prefix []byte
	// From resumes after the change that had this token.
	From FeedToken
	// Snapshot begins with every key that is present, as one batch of puts, and goes on from that very state.
	Snapshot bool
	// UntilNow ends the watch once it has given every change that was acknowledged before it began.
	UntilNow bool
}

// ChangeKind says what a Change does. Later releases may add kinds.
type ChangeKind int

// The kinds of change. An increment is a put of its sum, and a delete is given even if there was no such key.
const (
	ChangePut ChangeKind = 1 + iota
	ChangeDelete
	// ChangeExpire is the delete of a key whose time to live has run out.
	ChangeExpire
	// ChangeDeleteRange deletes the keys from Key up to End. It is cut down to the watch's prefix.
	ChangeDeleteRange
)

// Change is one committed change to the keys. Its slices may be kept.
type Change struct {
	Kind       ChangeKind
	Key, Value []byte
	// End is excluded from the range, and is empty for no bound.
	End []byte
	// Time is the cluster's, and never goes back within a watch. It is the same for all of a batch.
	Time time.Time
	// More says that the next change is of the same batch, or the same snapshot.
	More bool
	// Snapshot says that the key was present at the start, and was not written at Time.
	Snapshot bool
	// Token resumes after this change. Of a snapshot, only the last key's does.
	Token FeedToken
}

// Watcher gives every committed change once, in an order that respects causality. One that is read
// slowly holds a few MiB, and holds up nobody. It is for one goroutine at a time.
type Watcher struct {
	reader *feedReader
	token  FeedToken
	// batch has the rows that have yet to be given.
	batch feed.Batch

	// Until the snapshot has been given, pairs has the next of its keys, and unread those that remain to be fetched.
	snapshot *Snapshot
	pairs    []Pair
	unread   *Range
	closed   bool
}

// Watch starts to follow the changes to keys, which needs the feed to be on. Every write that begins after
// it returns will be given. The Watcher outlives ctx, and must be closed.
func (c *Client) Watch(ctx context.Context, options WatchOptions) (_ *Watcher, err error) {
	from, resumes := options.From, options.From != FeedToken{}
	switch {
	case len(options.Prefix) > MaxKey:
		return nil, tooLarge("a prefix", len(options.Prefix), "16 KiB")
	case resumes && options.Snapshot:
		return nil, fmt.Errorf("%w: a watch begins with a snapshot or from a token, not both", ErrInvalid)
	case resumes && from.cluster != c.cluster:
		return nil, fmt.Errorf("%w: it names %s, and this is %s", ErrForeignToken, config.FormatID(from.cluster), config.FormatID(c.cluster))
	case from.partial:
		return nil, fmt.Errorf("%w: the token is from the middle of a snapshot, which cannot be resumed: start with a new one", ErrInvalid)
	}
	w, x, selected := new(Watcher), extras{c}, Range{Prefix: bytes.Clone(options.Prefix)}
	if options.Snapshot {
		if w.snapshot, from.position, err = x.FeedSnapshot(ctx, selected.keys()); err != nil {
			return nil, err
		}
		w.unread = &selected
	}
	if w.reader, err = x.Feed(ctx, feed.Options{From: from.position, Keys: selected.keys(), UntilNow: options.UntilNow}); err != nil {
		w.releaseSnapshot()
		return nil, err
	}
	w.reader.idle = inhouse.From(ctx).Idle
	w.token = FeedToken{cluster: c.cluster, position: w.reader.Position(), partial: options.Snapshot}
	return w, nil
}

// Next waits for the next change, until ctx ends. It returns io.EOF at the end that UntilNow sets. After
// ErrUnavailable, or when ctx has ended, it may be called again and goes on where it was.
func (w *Watcher) Next(ctx context.Context) (Change, error) {
	if w.closed {
		return Change{}, ErrClosed
	} else if err := ctx.Err(); err != nil {
		return Change{}, err
	}
	if w.snapshot != nil {
		if change, ok, err := w.nextPresent(ctx); ok || err != nil {
			return change, err
		}
	}
	for len(w.batch.Rows) == 0 {
		batch, err := w.reader.Next(ctx)
		if err != nil {
			return Change{}, err
		}
		if w.batch = batch; len(batch.Rows) == 0 {
			w.token.position = batch.Next
		}
	}
	row := &w.batch.Rows[0]
	if w.batch.Rows, w.token.position = w.batch.Rows[1:], row.Next; len(w.batch.Rows) == 0 {
		w.token.position = w.batch.Next
	}
	change := Change{Kind: ChangeDelete, Key: row.Key, Time: timeOf(w.batch.Time), More: len(w.batch.Rows) > 0, Token: w.token}
	switch {
	case row.Kind == store.Put:
		change.Kind, change.Value = ChangePut, row.Value
	case row.Expired:
		change.Kind = ChangeExpire
	case row.Kind == store.DeleteRange:
		if change.Kind = ChangeDeleteRange; !row.Unbounded {
			change.End = row.Value
		}
	}
	return change, nil
}

func timeOf(hybrid uint64) time.Time { return time.Unix(0, int64(min(hybrid, wire.MaxTime))).UTC() }

// nextPresent gives the snapshot's next key. It reads ahead, in order to know the last.
func (w *Watcher) nextPresent(ctx context.Context) (_ Change, ok bool, _ error) {
	for len(w.pairs) < 2 && w.unread != nil {
		p, err := w.snapshot.page(ctx, wire.OpScan, *w.unread)
		if err != nil {
			return Change{}, false, err
		}
		if w.pairs, w.unread.From = append(w.pairs, p.pairs...), p.next; p.next == nil {
			w.unread = nil
		}
	}
	if w.token.partial = len(w.pairs) > 1; !w.token.partial {
		w.releaseSnapshot()
	}
	if len(w.pairs) == 0 {
		return Change{}, false, nil
	}
	pair := w.pairs[0]
	w.pairs = w.pairs[1:]
	return Change{
		Kind: ChangePut, Key: pair.Key, Value: pair.Value, Time: timeOf(w.token.position.Resolved()),
		More: w.token.partial, Snapshot: true, Token: w.token,
	}, true, nil
}

// Token resumes with the change that Next would give. It also moves on while only other keys change, so
// a watch of a quiet prefix should keep this, and not its last change's.
func (w *Watcher) Token() FeedToken { return w.token }

// Close ends the watch.
func (w *Watcher) Close() {
	w.closed = true
	w.reader.Close()
	w.releaseSnapshot()
}

func (w *Watcher) releaseSnapshot() {
	if w.snapshot != nil {
		w.snapshot.Close()
		w.snapshot = nil
	}
}
