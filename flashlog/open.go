package flashlog

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
)

// Create makes an empty flashlog. It fails with fs.ErrExist if there is one.
func Create(cfg flash.Config) error {
	if err := create(cfg); err != nil {
		return fmt.Errorf("create %s: %w", cfg.Dir, err)
	}
	return nil
}

func create(cfg flash.Config) error {
	d, err := newFolder(cfg)
	if err != nil {
		return err
	}
	if err := d.FS.MkdirAll(d.Dir); err != nil {
		return err
	}
	numbers, err := d.list()
	if err != nil {
		return err
	}
	if len(numbers[extLog]) > 0 {
		return fs.ErrExist
	}
	// The free files of an earlier flashlog hold segments that would be valid under the new numbers.
	if err := d.remove(numbers[extFree], extFree); err != nil {
		return err
	}
	// One sealed, empty segment tells a new flashlog from one that lost everything.
	first := make([]byte, pageSize)
	h := header{stamp: wire.Random(), number: 1, durable: 1, oldest: 1, extent: extent{page: headerPages, pages: 1}}
	encodeSegment(first, &h, d.newFile(nil, 1, 0).seed, nil, nil)
	f, err := d.makeFile(1, min(d.filePages(), starterPages), first, nil)
	if err != nil {
		return err
	}
	return f.handle.Close()
}

// list returns the folder's file numbers, ascending, by extension.
func (d *folder) list() (map[string][]uint32, error) {
	names, err := d.FS.List(d.Dir)
	numbers := map[string][]uint32{}
	for _, name := range names {
		if number, ext, ok := parseName(name); ok {
			numbers[ext] = append(numbers[ext], number)
		}
	}
	return numbers, err
}

func (d *folder) remove(numbers []uint32, ext string) error {
	for _, number := range numbers {
		if err := d.FS.Remove(d.path(number, ext)); err != nil {
			return err
		}
	}
	return nil
}

// discard durably removes a file that holds nothing. One that came back after a
// power cut would leave a gap in the numbers, and so look like a loss.
func (d *folder) discard(number uint32) error {
	return errors.Join(d.FS.Remove(d.path(number, extLog)), d.FS.SyncDir(d.Dir))
}

// Open recovers a flashlog. It fails with fs.ErrNotExist if there is none, and
// with host.ErrNewerFormat or host.ErrForeign before it has changed anything.
func Open(cfg flash.Config) (flash.Log, flash.Recovery, error) {
	dir, err := newFolder(cfg)
	if err != nil {
		return nil, flash.Recovery{}, fmt.Errorf("open %s: %w", cfg.Dir, err)
	}
	l := &flashLog{dir: dir, nonce: wire.Random()}
	l.settled.L, l.logs, l.maxFree = &l.mu, make([]index, cfg.Logs), maxFree
	l.mu.Lock()
	defer l.mu.Unlock()
	found, err := l.recover()
	if err != nil {
		l.closed = true
		return nil, flash.Recovery{}, errors.Join(err, l.closeFiles())
	}
	l.startMaintenance()
	return l, found, nil
}

// recover scans every file, rebuilds the index, and picks the file in which writing goes on.
func (l *flashLog) recover() (flash.Recovery, error) {
	numbers, err := l.dir.list()
	if err != nil {
		return flash.Recovery{}, err
	}
	if len(numbers[extLog]) == 0 {
		return flash.Recovery{}, fmt.Errorf("%s holds no flashlog: %w", l.dir.Dir, fs.ErrNotExist)
	}
	var all []*scanned
	sound := map[uint32]bool{}
	sc := scanner{logs: l.dir.Logs}
	for _, number := range numbers[extLog] {
		segments, ok, err := l.load(&sc, number)
		if err != nil {
			return flash.Recovery{}, fmt.Errorf("%s: %w", l.dir.path(number, extLog), err)
		}
		all, sound[number] = append(all, segments...), ok
	}
	if err := l.dir.FS.SyncDir(l.dir.Dir); err != nil {
		return flash.Recovery{}, err
	}

	c := follow(all)
	found, gaps := c.replay(&l.catalog)
	l.resume(&c)
	current, ok := c.tailFile(sound)
	if found.Lost = len(gaps) > 0 || !ok || wentPast(current, numbers); found.Lost {
		err = l.restart(&c, gaps, sound, numbers[extFree])
	} else {
		err = l.continueIn(current, sound)
	}
	for _, f := range l.files {
		if err == nil && (len(f.extents) > 0 || f == l.current()) {
			var mended int
			mended, err = l.dir.mendHeader(f)
			found.Mended += mended
		}
	}
	if err == nil && l.spare != nil {
		_, err = l.dir.mendHeader(l.spare)
	}
	if err != nil {
		return flash.Recovery{}, fmt.Errorf("recover %s: %w", l.dir.Dir, err)
	}
	// Remove the free files whose numbers will be used again: their old segments would pass their checksums.
	stale := slices.IndexFunc(append(numbers[extFree], l.current().number), func(n uint32) bool { return n >= l.current().number })
	l.free = numbers[extFree][:stale]
	return found, errors.Join(l.dir.remove(numbers[extFree][stale:], extFree), l.dir.remove(numbers[extNew], extNew))
}

// load adds a file to the catalog and scans it. A file is sound if it has its full length and
// either a valid header or a valid segment.
func (l *flashLog) load(sc *scanner, number uint32) (segments []*scanned, sound bool, err error) {
	handle, err := l.dir.FS.Open(l.dir.path(number, extLog))
	if err != nil {
		return nil, false, err
	}
	f := l.dir.newFile(handle, number, 0)
	l.files = append(l.files, f)
	image := host.Aligned(headerPages * pageSize)
	if err := host.ReadPages(handle, image, 0); err != nil {
		return nil, false, err
	}
	if f.capacity, err = l.dir.parseFileHeader(image, number); err != nil {
		return nil, false, err
	}
	// A killed process may have left what we are about to trust in a cache.
	if err := handle.Sync(); err != nil {
		return nil, false, err
	}
	size, err := handle.Size()
	if err != nil {
		return nil, false, err
	}
	pages := uint32(size / pageSize)
	if segments, err = sc.scan(f, pages); err != nil {
		return nil, false, err
	}
	for _, s := range segments {
		f.next, f.highest = s.end(), max(f.highest, s.number)
	}
	sound = pages >= f.capacity && (f.capacity > 0 || len(segments) > 0)
	if f.capacity == 0 {
		f.capacity = pages
	}
	return segments, sound, nil
}

// tailFile returns the number of the file where the log goes on, or false if
// its end is missing.
func (c *chain) tailFile(sound map[uint32]bool) (number uint32, ok bool) {
	if c.cutShort || len(c.links) == 0 {
		return 0, false
	}
	// Even a closing segment that looks torn shows that the next file existed.
	if c.newest.closes && !sound[c.newest.file.number+1] {
		return 0, false
	}
	last := c.links[len(c.links)-1]
	if number = last.file.number; last.closes {
		number++
	}
	return number, sound[number] && (c.newest == last.scanned || c.newest.file.number == number)
}

// wentPast reports whether the folder's names show that the log once went on beyond
// a file. Files are made in order, so the next is missing only if it was lost or trimmed.
func wentPast(number uint32, numbers map[string][]uint32) bool {
	later := func(n uint32) bool { return n > number }
	return !slices.Contains(numbers[extLog], number+1) &&
		(slices.ContainsFunc(numbers[extLog], later) || slices.ContainsFunc(numbers[extFree], later))
}

// resume numbers new segments above the torn tail, and links them to the last segment that was
// accepted. The tail stays on the disk, but the chain now bypasses it, so no later recovery can
// bring it back.
func (l *flashLog) resume(c *chain) {
	l.number = 1
	if c.newest != nil {
		l.number = c.newest.number + 1
	}
	l.oldest = l.number
	if len(c.links) > 0 {
		l.previous, l.oldest = c.links[len(c.links)-1].number, c.oldest
	}
	l.oldestQueued, l.oldestDurable = l.oldest, c.oldest
	l.durable.Store(l.previous)
	for _, s := range c.links {
		// Ask for a seal if no watermark covers a segment's records. Also ask if a segment lacks
		// sectors and only one watermark covers it: were that lost, it would pass for torn.
		if s.items > 0 && s.number > c.newest.durable || !s.whole && s.number > c.fallback {
			l.unsealed = s.number
		}
	}
}

// continueIn makes a file the current one. Those after it hold no segment.
func (l *flashLog) continueIn(current uint32, sound map[uint32]bool) error {
	for f := l.current(); f.number > current; f = l.current() {
		l.files = l.files[:len(l.files)-1]
		if f.number == current+1 && sound[f.number] && f.highest == 0 {
			l.spare = f
		} else if err := errors.Join(f.handle.Close(), l.dir.discard(f.number)); err != nil {
			return err
		}
	}
	return nil
}

// restart goes on in another file after a loss, and leaves the old ones as they are until they are
// trimmed. The first write lists the gaps as known, so that each is reported once while any new
// one is still noticed.
func (l *flashLog) restart(c *chain, gaps []gap, sound map[uint32]bool, free []uint32) error {
	// An empty file must not take the name of a missing one: that would hide the loss.
	f := l.current()
	highest := slices.Max(append(slices.Clip(free), f.number))
	if !sound[f.number] || f.highest != 0 || highest > f.number || c.newest != nil && f.number < c.newest.file.number+2 {
		fresh, err := l.dir.makeFile(highest+2, min(l.dir.filePages(), starterPages), nil, nil)
		if err != nil {
			return err
		}
		l.files, l.restartedIn = append(l.files, fresh), fresh
	}
	// Nor may new segments take the numbers of missing ones.
	l.number += 1 << 32
	l.held = true
	l.openSegment()
	l.unsubmitted.Store(true)
	for _, g := range gaps {
		// If there is no room for the item, the gap is only reported once more.
		l.add(item{kind: kindKnownGap, Record: flash.Record{Index: g.after, Term: g.before}}, nil)
	}
	return nil
}
