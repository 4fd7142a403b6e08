package flashlog

import "github.com/eyewall-io/eyewall/internal/core/host"

// scanned is a segment as found, with at least one good header.
type scanned struct {
	header
	file *file
	// whole says that every sector reached the device.
	whole bool
	// broken says that some item is unreadable in both copies.
	broken bool
	// badCopies counts the headers and items of which only one copy is good.
	badCopies int
	// records are those whose last part is here.
	records []scannedRecord
}

type scannedRecord struct {
	item
	offset  uint32
	damaged bool
}

// place locates a record whose last part is in the file's extent of that ordinal.
func (r *scannedRecord) place(f *file, ordinal int) place {
	return place{file: f.number, extent: uint32(ordinal) - uint32(r.part), offset: r.offset}
}

// scanner finds the segments of files, through a window that it reuses.
type scanner struct {
	logs int
	pace func(bytes int) error

	window     []byte
	from, upTo uint32 // the pages in the window

	// The record whose earlier parts have been seen.
	partial struct {
		item
		number uint64
		sum    uint32
	}
}

const windowPages = 512

// scan returns the segments below page end. It tries every page that is not part of a segment
// found so far, so that a destroyed segment does not hide those after it.
func (sc *scanner) scan(f *file, end uint32) (segments []*scanned, err error) {
	sc.from, sc.upTo, sc.partial.number = 0, 0, 0
	if size := int(min(end, windowPages)+segmentPages) * pageSize; len(sc.window) < size {
		sc.window = host.Aligned(size)
	}
	for page, unclaimed := uint32(headerPages), uint32(headerPages); page < end; {
		if page+segmentPages > sc.upTo {
			// Keep the pages just behind: a segment may be found by the header at its end.
			if err := sc.load(f, max(unclaimed, page-min(page, segmentPages-1)), end); err != nil {
				return nil, err
			}
		}
		b := sc.pages(page, 1)
		h, ok := firstHeader(b, f.seed)
		if !ok || h.page != page {
			h, ok = secondHeader(b, f.seed)
			ok = ok && h.page >= unclaimed && h.page <= page && h.end() == page+1
		}
		if !ok {
			page++
			continue
		}
		segments = append(segments, sc.segment(f, h))
		page, unclaimed = h.end(), h.end()
	}
	return segments, nil
}

func (sc *scanner) load(f *file, from, end uint32) error {
	sc.from, sc.upTo = from, from+uint32(len(sc.window)/pageSize)
	n := int(min(end, sc.upTo)-from) * pageSize
	clear(sc.window[n:])
	if err := host.ReadPages(f.handle, sc.window[:n], int64(from)*pageSize); err != nil || sc.pace == nil {
		return err
	}
	return sc.pace(n)
}

func (sc *scanner) pages(page uint32, n uint8) []byte {
	return sc.window[int(page-sc.from)*pageSize:][:int(n)*pageSize]
}

func firstHeader(b []byte, seed uint32) (header, bool) { return parseHeader(b[stampSize:], b, seed) }

func secondHeader(b []byte, seed uint32) (header, bool) {
	return parseHeader(b[len(b)-headerSize:], b[len(b)-sectorSize:], seed)
}

// segment decodes a segment's items, from whichever copy is good, and checks their payloads.
func (sc *scanner) segment(f *file, h header) *scanned {
	s, b := &scanned{header: h, file: f, whole: true}, sc.pages(h.page, h.pages)
	for at := 0; at < len(b); at += sectorSize {
		s.whole = s.whole && stamped(b[at:], h.stamp)
	}
	_, first := firstHeader(b, f.seed)
	if _, second := secondHeader(b, f.seed); !first || !second {
		s.badCopies++
	}
	data := unstamp(b)
	twins := len(data) - h.payloadAt()
	payloads, offset := data[h.payloadAt():twins], 0
	s.records = make([]scannedRecord, 0, h.items)
	for i := range int(h.items) {
		seed := uint32(h.stamp) + uint32(i)
		it, ok := parseItem(data[headerSize+i*itemSize:], seed, sc.logs)
		twin, twinOK := parseItem(data[twins+i*itemSize:], seed, sc.logs)
		if ok != twinOK {
			s.badCopies++
		}
		if !ok {
			it, ok = twin, twinOK
		}
		if !ok || offset+it.length() > len(payloads) || it.Size > maxPart && h.items > 1 {
			s.broken, s.records, sc.partial.number = true, nil, 0
			break
		}
		if sum, complete := sc.join(&h, it, payloads[offset:][:it.length()]); complete {
			s.records = append(s.records, scannedRecord{item: it, offset: uint32(offset), damaged: sum != it.Sum})
		}
		offset += it.length()
	}
	return s
}

// join sums a record's parts, and reports whether it now has them all.
func (sc *scanner) join(h *header, it item, payload []byte) (sum uint32, complete bool) {
	p := &sc.partial
	if it.part > 0 {
		if p.part++; p.number == 0 || p.number != h.previous || p.item != it {
			p.number = 0
			return 0, false
		}
		sum = p.sum
	}
	p.item, p.number, p.sum = it, h.number, host.Checksum(sum, payload)
	return p.sum, int(it.part) == parts(int(it.Size))-1
}
