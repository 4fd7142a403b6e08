// Package pager plans one reader's way through a stream: which pages to ask
// for, how far ahead and from whom, and what their answers mean. It starts no
// goroutine and reads no clock, so the simulator runs it as it is.
//
// Only the first page, and those that wait at the stream's end, need the
// reader's own consistency. A committed record never changes, so the rest are
// causal reads. The client's token covers the first page, which keeps a replica
// that lags from answering with less.
//
// A Pager belongs to its reader's goroutine. Its Requests complete inside the
// caller's Poll, and are handed back through their Done channels. The pages that
// it returns have no gap and no repeat, and are all of one stream, even if that
// is deleted and another takes its name; otherwise the read ends with an error.
package pager

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Oldest is the offset of the first record that a stream still holds.
const Oldest uint64 = math.MaxUint64

// followWait is how long a replica holds a read that has nothing to return. It
// bounds the delay if the answer to that read is lost.
const followWait = 2 * time.Second

// ErrDeleted means that the stream which the read began on is gone.
var ErrDeleted = errors.New("it was deleted during the read")

// Refusal is a replica's reason for giving no page.
type Refusal struct{ Result wire.Result }

func (r *Refusal) Error() string { return r.Result.Outcome.String() }

// Config says what to read.
type Config struct {
	Stream  []byte
	From    uint64
	Options caller.ReadOptions
	// Follow waits for the stream and for more records, where a read would end.
	Follow bool
	// Reuse makes a page valid only until the next Ask, and saves allocating each.
	Reuse bool
	// Wanted, if set, is about how many bytes the reader will take. Nothing beyond is asked for ahead.
	Wanted uint64
	// Cancel, if set, ends every request once it returns an error.
	Cancel caller.Canceler
}

// Page is consecutive records, perhaps none. They may be kept, unless Config.Reuse is set.
type Page struct {
	// First is the first record's offset, and End was the stream's end when the page was read.
	First, End uint64
	Records    wire.Records
}

// Pager is used by one goroutine, which repeats until Done: Ask, wait for the request that it returns, Take.
type Pager struct {
	cfg Config
	// at is the offset of the next record to take.
	at uint64
	// Once the stream has been found, birth identifies it and the records below end are known to be committed.
	found      bool
	birth, end uint64

	// asked is in the order of offsets, with no gaps.
	asked []*Request
	pace  pace
	taken uint64 // bytes
	// server is the replica that answered the last page, and flowing says that the page had records.
	server  uint16
	flowing bool
	// spare is the buffers of pages that have been taken.
	spare [][]byte
}

// New returns a Pager that has asked for nothing yet.
func New(cfg Config) *Pager { return &Pager{cfg: cfg, at: cfg.From, pace: newPace()} }

// Done reports whether a read has reached its end. One that follows never does.
func (p *Pager) Done() bool { return p.found && !p.cfg.Follow && !p.behind() }

// behind reports whether there are records that are known to be committed and not yet taken.
func (p *Pager) behind() bool { return p.found && p.at < p.end }

// Ask submits the requests that are due, and returns the one to wait for. Only
// that one is needed: submit may refuse another, which is then asked for later.
func (p *Pager) Ask(submit func(r *Request, needed bool) error) (*Request, error) {
	if p.cfg.Cancel != nil && p.cfg.Cancel.Err() != nil {
		p.Drop() // so that the read ends now, and not after the pages in hand
	}
	if len(p.asked) > 0 {
		p.asked[0].waited = len(p.asked[0].Done) == 0
	}
	for r := p.plan(); r != nil; r = p.plan() {
		r.waited = len(p.asked) == 0
		if err := submit(r, r.waited); err != nil && r.waited {
			return nil, err
		} else if err != nil {
			break
		}
		p.asked = append(p.asked, r)
	}
	return p.asked[0], nil
}

// plan returns the next request, or nil if enough have been made.
func (p *Pager) plan() *Request {
	from := p.at
	if n := len(p.asked); n > 0 {
		last := &p.asked[n-1].Op
		enough := n >= p.pace.depth || p.cfg.Wanted > 0 && p.taken+uint64(n)*p.pace.pageBytes >= p.cfg.Wanted
		if from = last.Offset + last.Count; !p.behind() || enough || from >= p.end {
			return nil
		}
	}
	r := &Request{
		Op:      wire.Op{Code: wire.OpReadStream, Key: p.cfg.Stream, Offset: from},
		Options: p.cfg.Options, Done: make(chan struct{}, 1), cancel: p.cfg.Cancel,
	}
	if p.behind() {
		// With Flag set, even a trimmed offset returns the stream's birth. That tells a trim of
		// this stream from a later stream of the same name.
		r.Op.Count, r.Op.Bytes, r.Op.Flag = min(p.pace.records(), p.end-from), p.pace.limit(), true
		if r.Options.Consistency != wire.AtSnapshot {
			r.Options.Consistency = wire.Causal
		}
		if r.Options.Replica == 0 {
			r.Options.Replica = p.server
		}
		r.buffer = p.lend()
		return r
	}
	if from == Oldest {
		r.Op.Offset, r.Op.Flag = 0, true
	}
	if p.cfg.Wanted > 0 && p.cfg.Wanted < wire.PageBytes {
		r.Op.Bytes = p.cfg.Wanted + p.cfg.Wanted/64 // a replica may count a byte more for each record
	}
	if p.cfg.Follow {
		r.Options.Wait = followWait
		// A leader that has just had records needs no quorum round to wait for the next.
		if p.flowing && r.Options.Consistency == wire.Linearizable {
			r.Options.Consistency = wire.Weak
		}
	}
	return r
}

func (p *Pager) lend() (buffer []byte) {
	if n := len(p.spare) - 1; n >= 0 {
		buffer, p.spare = p.spare[n], p.spare[:n]
	} else if p.cfg.Reuse {
		buffer = make([]byte, maxPageBytes+maxPageBytes/4)
	}
	return buffer
}

// Take returns the page of the request that Ask returned, which must be
// complete. An error ends the read: ErrDeleted, a *Refusal, or the caller's.
func (p *Pager) Take() (Page, error) {
	r := p.asked[0]
	p.asked = slices.Delete(p.asked, 0, 1)
	if r.buffer != nil {
		p.spare = append(p.spare, r.buffer)
	}
	switch outcome := r.result.Outcome; {
	case r.err != nil && !r.waited:
		// It failed while the reader was busy, and the trouble may be over.
		p.Drop()
		return Page{}, nil
	case r.err != nil:
		return Page{}, r.err
	case outcome == wire.NoStream && p.found:
		return Page{}, ErrDeleted
	case outcome == wire.NoStream && p.cfg.Follow:
		return Page{}, nil
	case outcome.Failed():
		return Page{}, &Refusal{r.result}
	}
	info, records, count, err := parse(r.result.Data)
	if err != nil {
		return Page{}, fmt.Errorf("reading the cluster's answer: %w", err)
	}
	if err := p.check(r, &info, count); err != nil {
		return Page{}, err
	}
	if !p.found || p.cfg.Follow {
		p.found, p.birth, p.end = true, info.Birth, max(p.end, info.Next)
	}
	if p.server, p.flowing = r.delivery.Replica, count > 0; p.flowing {
		p.advance(r, count, len(records))
	}
	return Page{First: r.result.Number, End: info.Next, Records: records}, nil
}

// check requires a page to continue what has been taken.
func (p *Pager) check(r *Request, info *wire.StreamInfo, count uint64) error {
	switch {
	case !p.found:
	case info.Birth != p.birth:
		return ErrDeleted
	case p.behind() && r.result.Number != p.at:
		return &Refusal{wire.Result{Outcome: wire.Trimmed, Number: info.First}}
	case p.behind() && count == 0, !p.behind() && info.Next < p.end:
		return ErrDeleted
	}
	return nil
}

func (p *Pager) advance(r *Request, count uint64, bytes int) {
	p.at, p.taken = r.result.Number+count, p.taken+uint64(bytes)
	p.pace.learn(count, uint64(bytes), r.delivery.Smooth)
	if count < r.Op.Count {
		// The records have grown, so the later pages neither follow on nor are of a useful size.
		p.Drop()
	}
}

// Drop gives up the requests under way. The Pager can go on afterwards.
func (p *Pager) Drop() {
	for _, r := range p.asked {
		r.dropped.Store(true)
	}
	p.asked = nil
	p.pace.restart()
}

func parse(data []byte) (info wire.StreamInfo, records wire.Records, count uint64, err error) {
	d := wire.NewDecoder(data)
	info = d.StreamInfo()
	records = data[len(data)-d.Len():]
	for ; d.Len() > 0; count++ {
		d.Bytes()
	}
	return info, records, count, d.Err()
}
