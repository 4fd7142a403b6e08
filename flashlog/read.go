package flashlog

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/flash"
)

func (l *flashLog) Read(log int, index uint64) (flash.Record, []byte, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.read(log, index, new(window))
}

func (l *flashLog) ReadRun(log int, from, to uint64, limit int) (records []flash.Record, payloads [][]byte, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var w window
	for index := from; index < to && limit > 0; index++ {
		l.readAhead(&w, log, index, to)
		r, payload, err := l.read(log, index, &w)
		if err != nil {
			return records, payloads, err
		}
		records, payloads, limit = append(records, r), append(payloads, payload), limit-len(payload)
	}
	return records, payloads, nil
}

func (l *flashLog) read(log int, index uint64, w *window) (flash.Record, []byte, error) {
	for {
		if l.closed {
			return flash.Record{}, nil, errClosed
		}
		live := l.logs[log].at(index)
		if live == nil {
			return flash.Record{}, nil, fmt.Errorf("log %d, index %d: %w", log, index, flash.ErrTrimmed)
		}
		r, at := live.record(log, index), live.place
		f := l.file(at.file)
		payload, err := l.fetch(f, at, int(r.Size), w)
		if f.trimmed || l.closed {
			continue // the file may have been recycled while the lock was released
		}
		if err == nil {
			l.unlocked(func() {
				if host.Checksum(0, payload) != r.Sum {
					err = host.ErrDamaged
				}
			})
		}
		if err != nil {
			err = fmt.Errorf("%s: log %d, index %d: %w", l.dir.path(f.number, extLog), log, index, err)
		}
		return r, payload, err
	}
}

// fetch gathers a payload's parts from memory or, with the lock released, from disk.
func (l *flashLog) fetch(f *file, at place, size int, w *window) (payload []byte, err error) {
	payload = make([]byte, size)
	ordinal := at.extent
	for part := range slices.Chunk(payload, maxPart) {
		if s := l.pending(f, ordinal); s != nil {
			copy(part, s.payloads[at.offset:])
		} else if e := f.extents[ordinal]; w.covers(f, e) && w.data != nil {
			copy(part, w.data[int(e.page-w.first)*pageData+e.payloadAt()+int(at.offset):])
		} else {
			if l.unlocked(func() { err = readPart(f, e, int(at.offset), part) }); err != nil {
				return nil, err
			}
		}
		ordinal++
	}
	return payload, nil
}

// pending returns a file's segment if it is not durable yet, and so must be read from memory.
func (l *flashLog) pending(f *file, ordinal uint32) *segment {
	if s := l.open; s != nil && s.file == f && s.ordinal == ordinal {
		return s
	}
	for _, s := range l.queue {
		if s.file == f && s.ordinal == ordinal {
			return s
		}
	}
	return nil
}

func readPart(f *file, e extent, offset int, part []byte) error {
	offset += e.payloadAt()
	first, last := offset/pageData, (offset+len(part)-1)/pageData
	pages := host.Aligned((last - first + 1) * pageSize)
	if err := host.ReadPages(f.handle, pages, (int64(e.page)+int64(first))*pageSize); err != nil {
		return err
	}
	copy(part, unstamp(pages)[offset%pageData:])
	return nil
}

func (l *flashLog) Scrub(pace func(bytes int) error) (damaged []flash.Record, bytes int64, err error) {
	l.mu.Lock()
	files := slices.Clone(l.files)
	l.mu.Unlock()
	names, err := l.dir.FS.List(l.dir.Dir)
	if err != nil {
		return nil, 0, err
	}
	var lost error
	sc := scanner{logs: l.dir.Logs, pace: func(n int) error {
		if bytes += int64(n); pace != nil {
			return pace(n)
		}
		return nil
	}}
	for _, f := range files {
		path := l.dir.path(f.number, extLog)
		found, unreadable, err := l.scrubFile(&sc, f)
		if err != nil {
			return damaged, bytes, fmt.Errorf("scrub %s: %w", path, err)
		}
		damaged = append(damaged, found...)
		if unreadable > 0 {
			lost = errors.Join(lost, fmt.Errorf("%s: %d segments have no readable header: %w", path, unreadable, host.ErrDamaged))
		} else if !slices.Contains(names, filepath.Base(path)) && len(l.durableExtents(f)) > 0 {
			lost = errors.Join(lost, fmt.Errorf("%s has been removed: %w", path, host.ErrDamaged))
		}
	}
	return damaged, bytes, lost
}

// durableExtents returns the file's segments that are on the device, or nothing once it is trimmed.
func (l *flashLog) durableExtents(f *file) []extent {
	l.mu.Lock()
	defer l.mu.Unlock()
	if f.trimmed {
		return nil
	}
	for _, s := range l.queue {
		if s.file == f {
			return f.extents[:s.ordinal]
		}
	}
	return f.extents
}

// scrubFile returns a file's live records that are damaged, and the number of its segments that
// cannot be identified.
func (l *flashLog) scrubFile(sc *scanner, f *file) (damaged []flash.Record, unreadable int, err error) {
	var mended int
	l.headers.Lock()
	extents := l.durableExtents(f)
	if len(extents) > 0 {
		mended, err = l.dir.mendHeader(f)
	}
	l.headers.Unlock()
	var segments []*scanned
	if len(extents) > 0 && err == nil {
		segments, err = sc.scan(f, extents[len(extents)-1].end())
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.mended += mended; f.trimmed {
		return nil, 0, nil
	}
	if err != nil {
		return nil, 0, err
	}
	for ordinal, e := range extents {
		for len(segments) > 0 && segments[0].page < e.page {
			segments = segments[1:]
		}
		if len(segments) == 0 || segments[0].extent != e || segments[0].broken {
			unreadable++
			continue
		}
		for _, r := range segments[0].records {
			if s := l.logs[r.Log].at(r.Index); r.damaged && s != nil && s.place == r.place(f, ordinal) {
				damaged = append(damaged, s.record(r.Log, r.Index))
			}
		}
	}
	return damaged, unreadable, nil
}
