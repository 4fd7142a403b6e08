package repair

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/storage/chunks"
)

const (
	patchBytes   = 128 << 10 // a patch ends once it has this much
	pairOverhead = 8         // counted for each pair, so that tiny ones are bounded too
	blocksPerCut = 64        // execution waits while they are fetched
)

func (s *mender) Supply(cut store.Reader, r store.Range) (rocks.Patch, error) {
	for range maxRereads {
		p, err := readPatch(cut, r)
		if _, damaged := errors.AsType[*rocks.Damage](err); !damaged {
			return p, err
		}
		if !s.mendNow(err) {
			p.Damaged = true
			return p, nil
		}
	}
	return rocks.Patch{}, fmt.Errorf("%v is still being mended", r)
}

func readPatch(cut store.Reader, r store.Range) (rocks.Patch, error) {
	var p rocks.Patch
	size, full := 0, false
	err := cut.Scan(r.Family, r.From, r.To, func(key, value []byte) bool {
		if full = size >= patchBytes; !full {
			p.Pairs = append(p.Pairs, rocks.Pair{Key: bytes.Clone(key), Value: bytes.Clone(value)})
			size += len(key) + len(value) + pairOverhead
		}
		return !full
	})
	p.Complete = err == nil && !full
	return p, err
}

var errNoGoodCopy = errors.New("every replica's copy is damaged")

// Repair writes patches, makes them durable, and only then blanks the damaged blocks. A patch
// replaces a range with what it should already hold, so a crash may safely lose it. If a block were
// blanked first, a crash would uncover older values of its keys.
func (s *mender) Repair(ctx context.Context, hold func(context.Context) (rocks.Cut, error)) error {
	blocks := s.damage.list()
	if len(blocks) == 0 || s.folder.off {
		return nil
	}
	defer s.damage.wake.signal()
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
	if err := s.persistPatches(); err != nil {
		return err
	}
	for name, blocks := range patched {
		if err := s.blank(name, blocks); err != nil {
			return err
		}
	}
	return fetchErr
}

// persistPatches flushes the patches and syncs the MANIFEST's spare. A MANIFEST that was later mended
// from an older spare would lose the tables that hold them.
func (s *mender) persistPatches() error {
	if err := s.db.Flush(); err != nil {
		return err
	}
	s.mending.Lock()
	defer s.mending.Unlock()
	return s.folder.syncManifestSpare()
}

// patchAll returns, by table, the blocks that patches now cover.
func (s *mender) patchAll(ctx context.Context, blocks []badBlock, suppliers []rocks.Supplier) (patched map[string][]badBlock, failure error) {
	patched = make(map[string][]badBlock)
	from := &supplierRotation{suppliers: suppliers, failed: make([]error, len(suppliers))}
	for _, b := range blocks {
		covered, err := s.patch(ctx, b, from)
		switch {
		case covered:
			patched[b.Table] = append(patched[b.Table], b)
		case err == nil, s.correct(b):
		case !errors.Is(err, errNoGoodCopy):
			failure = fmt.Errorf("patching %v: %w", b.Range, err)
		case s.damage.markLost(b):
			s.folder.log.Error("no replica has a good copy; reads of this range fail", "range", b.Range, "file", s.folder.path(b.Table))
		}
	}
	return patched, failure
}

// patch writes patches over a block's range, unless it corrects the block instead.
func (s *mender) patch(ctx context.Context, b badBlock, from *supplierRotation) (covered bool, err error) {
	if b.Chunk {
		if current, err := s.chunks.Current(chunks.Chunk{Key: b.Range.From, Ref: b.ref}); err == nil && !current {
			return true, nil // it has been trimmed since
		}
		s.chunks.Seal(b.ref.File) // the file may have been deleted, and a patch appended to it would be lost
	}
	var batch store.Batch
	for rest, first := b.Range, true; ; first = false {
		p, err := from.fetch(ctx, rest)
		if err != nil {
			return false, err
		}
		invariant.Assert(p.Complete || len(p.Pairs) > 0, "fetch returns only a patch that covers some key")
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
		// A block of a newly flushed table can span much of the store. If the range needs more than one
		// patch, try to correct a single bit instead.
		if first && !p.Complete && !p.Damaged && s.correct(b) {
			return false, nil
		}
		if err := s.chunks.Write(&batch); err != nil {
			return false, err
		}
		if rest.From = end; bytes.Equal(end, rest.To) {
			return true, nil
		}
	}
}

// supplierRotation asks one peer for as long as it delivers, and then the next. Each may have a good
// copy of a different part of a range.
type supplierRotation struct {
	suppliers []rocks.Supplier
	failed    []error // one that did not answer is not waited for again
	next      int
}

// fetch returns a patch that covers at least the first key of r.
func (t *supplierRotation) fetch(ctx context.Context, r store.Range) (rocks.Patch, error) {
	for range t.suppliers {
		if t.failed[t.next] == nil {
			p, err := t.suppliers[t.next](ctx, r)
			if err == nil {
				err = checkPatch(p, r)
			}
			if err == nil && (p.Complete || len(p.Pairs) > 0) {
				return p, nil
			}
			t.failed[t.next] = err
		}
		t.next = (t.next + 1) % len(t.suppliers)
	}
	if err := errors.Join(t.failed...); err != nil {
		return rocks.Patch{}, err
	}
	return rocks.Patch{}, errNoGoodCopy
}

func checkPatch(p rocks.Patch, r store.Range) error {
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

func (s *mender) blank(name string, blocks []badBlock) error {
	ranges := make([]store.Range, len(blocks))
	for i, b := range blocks {
		invariant.Assert(b.Table == name, "a block is blanked only in its own table")
		ranges[i] = b.Range
	}
	s.mending.Lock()
	defer s.mending.Unlock()
	if !blocks[0].Chunk {
		if err := s.db.RewriteTable(name, ranges, func(path string) error { return blank(path, blocks) }); err != nil {
			return err
		}
	}
	for _, b := range blocks {
		s.repaired(b, "patch")
	}
	return nil
}

// correct tries to undo a single flipped bit, and reports whether the block is good now.
func (s *mender) correct(b badBlock) bool {
	s.mending.Lock()
	defer s.mending.Unlock()
	if _, listed := s.damage.lookup(b.location()); !listed {
		return true
	}
	done, err := s.folder.correct(b)
	s.handleError(err)
	if done = done && err == nil; done {
		s.repaired(b, "correcting one bit")
	}
	return done
}

func (s *mender) repaired(b badBlock, how string) {
	if s.damage.remove(b) {
		s.folder.counts.Blocks.Add(1)
		s.folder.log.Warn("repaired a block", "file", s.folder.path(b.Table), "offset", b.place.Offset, "by", how)
	}
}
