package flashlog

import "github.com/eyewall-io/eyewall/internal/core/host"

const (
	maxRunPages = 256
	// maxGapPages of other logs' records take about as long to read as a read takes to start.
	maxGapPages = 32
)

// window is consecutive durable segments that were read at once, for a reader that moves forward.
type window struct {
	file       *file
	first, end uint32 // pages
	// data has no stamps. It is nil if the read failed, and the records are then read one by one.
	data   []byte
	buffer []byte
}

func (w *window) covers(f *file, e extent) bool {
	return w.file == f && w.first <= e.page && e.end() <= w.end
}

// readAhead moves the window to a record and those after it, below to, if several lie close together.
// It releases the lock meanwhile.
func (l *flashLog) readAhead(w *window, log int, index, to uint64) {
	f, first, ok := l.onDisk(log, index)
	if !ok || w.covers(f, first) {
		return
	}
	last, next := first, index+1
	for ; next < to; next++ {
		in, e, ok := l.onDisk(log, next)
		if !ok || in != f || e.page < last.page || e.page > last.end()+maxGapPages || e.end() > first.page+maxRunPages {
			break
		}
		last = e
	}
	if next == index+1 {
		return
	}
	w.file, w.first, w.end, w.data = f, first.page, last.end(), nil
	l.unlocked(func() {
		size := int(w.end-w.first) * pageSize
		if len(w.buffer) < size {
			w.buffer = host.Aligned(size)
		}
		if host.ReadPages(f.handle, w.buffer[:size], int64(w.first)*pageSize) == nil {
			w.data = unstamp(w.buffer[:size])
		}
	})
}

// onDisk returns the segment in which a live record starts, if that is durable.
func (l *flashLog) onDisk(log int, index uint64) (*file, extent, bool) {
	live := l.logs[log].at(index)
	if live == nil || l.closed {
		return nil, extent{}, false
	}
	f := l.file(live.file)
	if l.pending(f, live.extent) != nil {
		return nil, extent{}, false
	}
	return f, f.extents[live.extent], true
}
