package state

import (
	"bytes"
	"sync"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// pageBuffer holds the answer to a read of a stream, unless the records are large.
// Reusing them keeps a fast reader's pages in the processor's cache, and away from the collector.
type pageBuffer [wire.PageBytes + wire.PageBytes/8]byte

var pageBuffers = sync.Pool{New: func() any { return new(pageBuffer) }}

// buildPage returns what build appends to an empty slice.
func buildPage(build func(dst []byte) []byte) []byte {
	buffer, _ := pageBuffers.Get().(*pageBuffer)
	page := build(buffer[:0])
	if len(page) <= len(buffer) {
		// Answers are kept within a bound on their lengths, so a short one must not pin a buffer.
		if len(page) >= len(buffer)*2/3 {
			return page
		}
		page = bytes.Clone(page)
	}
	pageBuffers.Put(buffer)
	return page
}

// Recycle takes back what View.Query returned. Nothing may use it afterwards.
func Recycle(answer []byte) {
	if size := len(pageBuffer{}); cap(answer) == size {
		pageBuffers.Put((*pageBuffer)(answer[:size]))
	}
}
