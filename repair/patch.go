package repair

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/rocksdb"
)

const (
	patchBytes   = 128 << 10 // a patch ends once it has this much
	pairOverhead = 8         // counted for each pair, so that tiny ones are bounded too
	blocksPerCut = 64        // execution waits while they are fetched
)

// Patch is everything that a replica holds at the start of a range.
type Patch struct {
	Pairs []Pair `json:"pairs"`
	// Complete says that the patch covers the whole range. Otherwise it covers the
	// range through its last pair, and ends at its size limit or, if Damaged, at damage.
	Complete bool `json:"complete"`
	Damaged  bool `json:"damaged"`
}

// Pair is a key and its value.
type Pair struct {
	Key   []byte `json:"k"`
	Value []byte `json:"v"`
}

// Supply makes a patch from a snapshot of this store. The patch says Damaged
// only of what this replica cannot mend alone. A range that has been repaired
// since the snapshot is an error: a later cut will have it.
func (s *Store) Supply(cut store.Reader, r store.Range) (Patch, error) {
	for range maxRereads {
		p, err := readPatch(cut, r)
		if _, damaged := errors.AsType[*rocksdb.Damage](err); !damaged {
			return p, err
		}
		if !s.mendNow(err) {
			p.Damaged = true
			return p, nil
		}
	}
	return Patch{}, fmt.Errorf("%v is still being mended", r)
}

func readPatch(cut store.Reader, r store.Range) (Patch, error) {
	var p Patch
	size, full := 0, false
	err := cut.Scan(r.Family, r.From, r.To, func(key, value []byte) bool {
		if full = size >= patchBytes; !full {
			p.Pairs = append(p.Pairs, Pair{bytes.Clone(key), bytes.Clone(value)})
			size += len(key) + len(value) + pairOverhead
		}
		return !full
	})
	p.Complete = err == nil && !full
	return p, err
}

// A Supplier calls Supply on another replica.
type Supplier func(ctx context.Context, r store.Range) (Patch, error)

// Cut is a point in the logs at which the store is being held: it has every
// earlier write, and gets no later one until Resume.
type Cut struct {
	Suppliers []Supplier // one for each other replica, at this cut
	Resume    func()
}

var errNoGoodCopy = errors.New("every replica's copy is damaged")

// Repair mends some of the damaged blocks, at a cut that hold provides.
//
// A patch replaces a range with what it should already hold, so it changes
// nothing and a crash may lose it. Only once it is durable is the block blanked:
// before that, older values would show through.
func (s *Store) Repair(ctx context.Context, hold func(context.Context) (Cut, error)) error {
	blocks := s.Damaged()
	if len(blocks) == 0 || s.folder.off {
		return nil
	}
	defer s.ledger.wake.signal()
	blocks = blocks[:min(len(blocks), blocksPerCut)]
	cut, err := hold(ctx)
	if err != nil {
		for _, b := range blocks {
			s.correct(b)
		}
		return err
	}
	patched, fetchErr := s.patchAll(ctx, blocks, cut.Suppliers)
	cut.Resume()
	if len(patched) == 0 {
		return fetchErr
	}
	if err := s.secure(); err != nil {
		return err
	}
	for name, blocks := range patched {
		if err := s.blank(name, blocks); err != nil {
			return err
		}
	}
	return fetchErr
}

// secure makes the patches durable, in the MANIFEST's spare too: a MANIFEST
// that is mended from an older one would lose them.
func (s *Store) secure() error {
	if err := s.db.Flush(); err != nil {
		return err
	}
	s.mending.Lock()
	defer s.mending.Unlock()
	return s.folder.secureManifest()
}

// patchAll returns, by table, the blocks that patches now cover.
func (s *Store) patchAll(ctx context.Context, blocks []Block, suppliers []Supplier) (patched map[string][]Block, failure error) {
	patched = make(map[string][]Block)
	from := &suppliersInTurn{suppliers: suppliers, failed: make([]error, len(suppliers))}
	for _, b := range blocks {
		covered, err := s.patch(ctx, b, from)
		switch {
		case covered:
			patched[b.Table] = append(patched[b.Table], b)
		case err == nil, s.correct(b):
		case !errors.Is(err, errNoGoodCopy):
			failure = fmt.Errorf("patching %v: %w", b.Range, err)
		case s.ledger.lose(b):
			s.folder.log.Error("no replica has a good copy; reads of this range fail", "range", b.Range, "file", s.folder.path(b.Table))
		}
	}
	return patched, failure
}

// patch writes patches over a block's range, unless it corrects the block instead.
func (s *Store) patch(ctx context.Context, b Block, from *suppliersInTurn) (covered bool, err error) {
	var batch store.Batch
	for rest, first := b.Range, true; ; first = false {
		p, err := from.fetch(ctx, rest)
		if err != nil {
			return false, err
		}
		end := rest.To
		if !p.Complete {
			end = store.After(p.Pairs[len(p.Pairs)-1].Key)
		}
		batch.Reset()
		batch.DeleteRange(rest.Family, rest.From, end)
		for _, pair := range p.Pairs {
			batch.Put(rest.Family, pair.Key, pair.Value)
			s.folder.counts.BytesFetched.Add(uint64(len(pair.Key) + len(pair.Value)))
		}
		// A block of a young table can span much of the store, and cost that much to fetch.
		if first && !p.Complete && !p.Damaged && s.correct(b) {
			return false, nil
		}
		if err := s.db.Write(&batch); err != nil {
			return false, err
		}
		if rest.From = end; bytes.Equal(end, rest.To) {
			return true, nil
		}
	}
}

// suppliersInTurn stays with a supplier for as long as it delivers. Each may
// have a different part of a range.
type suppliersInTurn struct {
	suppliers []Supplier
	failed    []error // one that did not answer is not waited for again
	next      int
}

// fetch returns a patch that covers at least the first key of r.
func (t *suppliersInTurn) fetch(ctx context.Context, r store.Range) (Patch, error) {
	for range t.suppliers {
		if t.failed[t.next] == nil {
			p, err := t.suppliers[t.next](ctx, r)
			if err == nil {
				err = p.check(r)
			}
			if err == nil && (p.Complete || len(p.Pairs) > 0) {
				return p, nil
			}
			t.failed[t.next] = err
		}
		t.next = (t.next + 1) % len(t.suppliers)
	}
	if err := errors.Join(t.failed...); err != nil {
		return Patch{}, err
	}
	return Patch{}, errNoGoodCopy
}

func (p Patch) check(r store.Range) error {
	if len(p.Pairs) == 0 && !p.Complete && !p.Damaged {
		return errors.New("the patch covers nothing")
	}
	for _, pair := range p.Pairs {
		if !r.Overlaps(store.Through(r.Family, pair.Key, pair.Key)) {
			return fmt.Errorf("the patch's key %.64q is out of order or range", pair.Key)
		}
		r.From = store.After(pair.Key)
	}
	return nil
}

func (s *Store) blank(name string, blocks []Block) error {
	ranges := make([]store.Range, len(blocks))
	for i, b := range blocks {
		ranges[i] = b.Range
	}
	s.mending.Lock()
	defer s.mending.Unlock()
	if err := s.db.RewriteTable(name, ranges, func(path string) error { return blank(path, blocks) }); err != nil {
		return err
	}
	for _, b := range blocks {
		s.repaired(b, "patch")
	}
	return nil
}

// correct reports whether the block could be mended without a peer.
func (s *Store) correct(b Block) bool {
	s.mending.Lock()
	defer s.mending.Unlock()
	if _, listed := s.ledger.lookup(b.location()); !listed {
		return true
	}
	done, err := s.folder.correct(b)
	s.note(err)
	if done = done && err == nil; done {
		s.repaired(b, "correcting one bit")
	}
	return done
}

func (s *Store) repaired(b Block, how string) {
	if s.ledger.remove(b) {
		s.folder.counts.Blocks.Add(1)
		s.folder.log.Warn("repaired a block", "file", s.folder.path(b.Table), "offset", b.place.Offset, "by", how)
	}
}
